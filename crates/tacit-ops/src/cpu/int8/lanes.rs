//! The vector operations of an integer product, for each instruction set. All give the same sums.
#![allow(unsafe_op_in_unsafe_fn, reason = "every body is a few intrinsics under the trait's contract")]

#[cfg(target_arch = "x86_64")]
use std::arch::x86_64::*;

/// Outputs that are stored together.
pub const PANEL: usize = 16;
/// The bytes of a panel for two neighbouring inputs.
pub const PAIR: usize = 2 * PANEL;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Instructions {
    Portable,
    /// The portable code with the tiles of AVX-512, so that those are tested on any processor.
    #[cfg(test)]
    PortableWide,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    AvxVnni,
    #[cfg(target_arch = "x86_64")]
    Avx512Vnni,
}

impl Instructions {
    /// Those that this processor has, the fastest first.
    pub fn available() -> impl Iterator<Item = Self> {
        #[cfg(target_arch = "x86_64")]
        let native = [
            (is_x86_feature_detected!("avx512vnni") && is_x86_feature_detected!("avx512bw"))
                .then_some(Self::Avx512Vnni),
            (is_x86_feature_detected!("avxvnni") && is_x86_feature_detected!("avx2")).then_some(Self::AvxVnni),
            is_x86_feature_detected!("avx2").then_some(Self::Avx2),
        ];
        #[cfg(not(target_arch = "x86_64"))]
        let native: [Option<Self>; 0] = [];
        native.into_iter().flatten().chain([Self::Portable])
    }

    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self::Portable)
    }
}

/// # Safety
/// Methods may run only inside [`Lanes::enter`] on a processor with the instruction set.
pub trait Lanes {
    /// 32 bits for each output of a panel: a sum, or two weights as i16.
    type Words: Copy;
    /// Whether the registers hold a tile of four panels.
    const IS_WIDE: bool;

    /// Runs `work`, compiled for this instruction set.
    unsafe fn enter<R>(work: impl FnOnce() -> R) -> R;
    unsafe fn widen(weights: *const [i8; PAIR]) -> Self::Words;
    /// Adds to each sum its two weights times the two `inputs`.
    unsafe fn multiply_add(weights: Self::Words, inputs: *const [i16; 2], sums: Self::Words) -> Self::Words;
}

/// Plain Rust, for the compiler to vectorise.
pub struct Portable<const IS_WIDE: bool>;

impl<const IS_WIDE: bool> Lanes for Portable<IS_WIDE> {
    type Words = [i32; PANEL];
    const IS_WIDE: bool = IS_WIDE;

    #[inline(never)]
    unsafe fn enter<R>(work: impl FnOnce() -> R) -> R {
        work()
    }

    #[inline(always)]
    unsafe fn widen(weights: *const [i8; PAIR]) -> [i32; PANEL] {
        std::mem::transmute::<[i16; PAIR], [i32; PANEL]>((*weights).map(i16::from))
    }

    #[inline(always)]
    unsafe fn multiply_add(weights: [i32; PANEL], inputs: *const [i16; 2], mut sums: [i32; PANEL]) -> [i32; PANEL] {
        let [first, second] = *inputs;
        for (sum, [a, b]) in sums.iter_mut().zip(std::mem::transmute::<[i32; PANEL], [[i16; 2]; PANEL]>(weights)) {
            *sum += i32::from(a) * i32::from(first) + i32::from(b) * i32::from(second);
        }
        sums
    }
}

/// AVX2, with or without AVX-VNNI's fused instruction.
#[cfg(target_arch = "x86_64")]
pub struct Avx2<const HAS_VNNI: bool>;

#[cfg(target_arch = "x86_64")]
impl<const HAS_VNNI: bool> Lanes for Avx2<HAS_VNNI> {
    type Words = [__m256i; 2];
    const IS_WIDE: bool = false;

    #[inline(always)]
    unsafe fn enter<R>(work: impl FnOnce() -> R) -> R {
        #[inline(never)]
        #[target_feature(enable = "avx2")]
        unsafe fn with_avx2<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        #[inline(never)]
        #[target_feature(enable = "avx2,avxvnni")]
        unsafe fn with_vnni<R>(work: impl FnOnce() -> R) -> R {
            work()
        }
        if HAS_VNNI { with_vnni(work) } else { with_avx2(work) }
    }

    #[inline(always)]
    unsafe fn widen(weights: *const [i8; PAIR]) -> [__m256i; 2] {
        let halves = weights.cast::<__m128i>();
        [_mm256_cvtepi8_epi16(_mm_loadu_si128(halves)), _mm256_cvtepi8_epi16(_mm_loadu_si128(halves.add(1)))]
    }

    #[inline(always)]
    unsafe fn multiply_add([a, b]: [__m256i; 2], inputs: *const [i16; 2], [c, d]: [__m256i; 2]) -> [__m256i; 2] {
        let inputs = _mm256_set1_epi32(inputs.cast::<i32>().read_unaligned());
        if HAS_VNNI {
            return [_mm256_dpwssd_avx_epi32(c, a, inputs), _mm256_dpwssd_avx_epi32(d, b, inputs)];
        }
        [_mm256_add_epi32(c, _mm256_madd_epi16(a, inputs)), _mm256_add_epi32(d, _mm256_madd_epi16(b, inputs))]
    }
}

#[cfg(target_arch = "x86_64")]
pub struct Avx512Vnni;

#[cfg(target_arch = "x86_64")]
impl Lanes for Avx512Vnni {
    type Words = __m512i;
    const IS_WIDE: bool = true;

    #[inline(never)]
    #[target_feature(enable = "avx512f,avx512bw,avx512vnni")]
    unsafe fn enter<R>(work: impl FnOnce() -> R) -> R {
        work()
    }

    #[inline(always)]
    unsafe fn widen(weights: *const [i8; PAIR]) -> __m512i {
        _mm512_cvtepi8_epi16(_mm256_loadu_si256(weights.cast()))
    }

    #[inline(always)]
    unsafe fn multiply_add(weights: __m512i, inputs: *const [i16; 2], sums: __m512i) -> __m512i {
        _mm512_dpwssd_epi32(sums, weights, _mm512_set1_epi32(inputs.cast::<i32>().read_unaligned()))
    }
}
