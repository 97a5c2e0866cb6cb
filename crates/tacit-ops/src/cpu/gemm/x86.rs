//! [`Isa`] for AVX2, AVX-512 and AVX-512 BF16.
#![allow(unsafe_op_in_unsafe_fn, reason = "every body is a few intrinsics under the trait's contract")]

use std::arch::x86_64::*;
use std::mem::transmute;

use super::element::Element;
use super::isa::Isa;

pub struct Avx2;

impl Avx2 {
    #[inline(always)]
    unsafe fn first_lanes(count: usize) -> __m256i {
        _mm256_cmpgt_epi32(_mm256_set1_epi32(count as i32), _mm256_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7))
    }
}

impl Isa for Avx2 {
    type Vector = __m256;
    const LANES: usize = 8;
    const VECTORS: usize = 2;
    const CACHED_WORDS: usize = 48 * 1024;
    const UNROLL: usize = 4;

    #[inline(never)]
    #[target_feature(enable = "avx2,fma")]
    unsafe fn enter<R>(work: impl FnOnce() -> R) -> R {
        work()
    }

    #[inline(always)]
    unsafe fn splat(word: f32) -> __m256 {
        _mm256_set1_ps(word)
    }

    #[inline(always)]
    unsafe fn load(from: *const f32, count: usize) -> __m256 {
        match count {
            8.. => _mm256_loadu_ps(from),
            _ => _mm256_maskload_ps(from, Self::first_lanes(count)),
        }
    }

    #[inline(always)]
    unsafe fn widen(from: *const u16) -> __m256 {
        _mm256_castsi256_ps(_mm256_slli_epi32::<16>(_mm256_cvtepu16_epi32(_mm_loadu_si128(from.cast()))))
    }

    #[inline(always)]
    unsafe fn halves(words: __m256) -> [__m256; 2] {
        let bits = _mm256_castps_si256(words);
        let high = _mm256_and_si256(bits, _mm256_set1_epi32(!0xffff));
        [_mm256_castsi256_ps(_mm256_slli_epi32::<16>(bits)), _mm256_castsi256_ps(high)]
    }

    #[inline(always)]
    unsafe fn store(to: *mut f32, count: usize, vector: __m256) {
        match count {
            8.. => _mm256_storeu_ps(to, vector),
            _ => _mm256_maskstore_ps(to, Self::first_lanes(count), vector),
        }
    }

    #[inline(always)]
    unsafe fn add(a: __m256, b: __m256) -> __m256 {
        _mm256_add_ps(a, b)
    }

    #[inline(always)]
    unsafe fn multiply_add(a: __m256, b: __m256, sum: __m256) -> __m256 {
        _mm256_fmadd_ps(a, b, sum)
    }

    #[inline(always)]
    unsafe fn total(vector: __m256) -> f32 {
        let four = _mm_add_ps(_mm256_castps256_ps128(vector), _mm256_extractf128_ps::<1>(vector));
        let two = _mm_add_ps(four, _mm_movehl_ps(four, four));
        _mm_cvtss_f32(_mm_add_ss(two, _mm_movehdup_ps(two)))
    }

    #[inline(always)]
    unsafe fn totals([a, b, c, d]: [__m256; 4]) -> [f32; 4] {
        let first = _mm256_add_ps(_mm256_unpacklo_ps(a, b), _mm256_unpackhi_ps(a, b));
        let second = _mm256_add_ps(_mm256_unpacklo_ps(c, d), _mm256_unpackhi_ps(c, d));
        let halves = _mm256_add_ps(_mm256_shuffle_ps::<0x44>(first, second), _mm256_shuffle_ps::<0xee>(first, second));
        transmute::<__m128, [f32; 4]>(_mm_add_ps(_mm256_castps256_ps128(halves), _mm256_extractf128_ps::<1>(halves)))
    }

    #[inline(always)]
    unsafe fn transpose(square: &mut [__m256; 16]) {
        // Interleaving the top half's rows with the bottom half's, log2(8) times, transposes.
        for _ in 0..3 {
            let rows = *square;
            for row in 0..4 {
                let low = _mm256_unpacklo_ps(rows[row], rows[row + 4]);
                let high = _mm256_unpackhi_ps(rows[row], rows[row + 4]);
                square[2 * row] = _mm256_permute2f128_ps::<0x20>(low, high);
                square[2 * row + 1] = _mm256_permute2f128_ps::<0x31>(low, high);
            }
        }
    }
}

/// AVX-512, with words of `DEPTH` factors: 1 for f32 and 2 for bf16.
pub struct Avx512<const DEPTH: usize>;

#[inline(never)]
#[target_feature(enable = "avx512f,fma")]
unsafe fn with_avx512<R>(work: impl FnOnce() -> R) -> R {
    work()
}

#[inline(never)]
#[target_feature(enable = "avx512f,avx512bw,avx512bf16,fma")]
unsafe fn with_avx512_bf16<R>(work: impl FnOnce() -> R) -> R {
    work()
}

/// Indices that interleave two runs of 16 elements, starting at element `first` of each.
const fn interleaving<const N: usize>(first: usize) -> [usize; N] {
    let mut indices = [0; N];
    let mut index = 0;
    while index < N {
        indices[index] = first + index / 2 + 16 * (index % 2);
        index += 1;
    }
    indices
}

impl<const DEPTH: usize> Isa for Avx512<DEPTH> {
    type Vector = __m512;
    const LANES: usize = 16;
    const VECTORS: usize = 4;
    const CACHED_WORDS: usize = 96 * 1024;
    const DEPTH: usize = DEPTH;

    #[inline(always)]
    unsafe fn enter<R>(work: impl FnOnce() -> R) -> R {
        if DEPTH == 1 { with_avx512(work) } else { with_avx512_bf16(work) }
    }

    #[inline(always)]
    unsafe fn splat(word: f32) -> __m512 {
        _mm512_set1_ps(word)
    }

    #[inline(always)]
    unsafe fn load(from: *const f32, count: usize) -> __m512 {
        match count {
            16.. => _mm512_loadu_ps(from),
            _ => _mm512_maskz_loadu_ps((1 << count) - 1, from),
        }
    }

    #[inline(always)]
    unsafe fn widen(from: *const u16) -> __m512 {
        _mm512_castsi512_ps(_mm512_slli_epi32::<16>(_mm512_cvtepu16_epi32(_mm256_loadu_si256(from.cast()))))
    }

    #[inline(always)]
    unsafe fn halves(words: __m512) -> [__m512; 2] {
        let bits = _mm512_castps_si512(words);
        let high = _mm512_and_si512(bits, _mm512_set1_epi32(!0xffff));
        [_mm512_castsi512_ps(_mm512_slli_epi32::<16>(bits)), _mm512_castsi512_ps(high)]
    }

    #[inline(always)]
    unsafe fn store(to: *mut f32, count: usize, vector: __m512) {
        match count {
            16.. => _mm512_storeu_ps(to, vector),
            _ => _mm512_mask_storeu_ps(to, (1 << count) - 1, vector),
        }
    }

    #[inline(always)]
    unsafe fn add(a: __m512, b: __m512) -> __m512 {
        _mm512_add_ps(a, b)
    }

    #[inline(always)]
    unsafe fn multiply_add(a: __m512, b: __m512, sum: __m512) -> __m512 {
        if DEPTH == 1 {
            return _mm512_fmadd_ps(a, b, sum);
        }
        _mm512_dpbf16_ps(sum, transmute::<__m512, __m512bh>(a), transmute::<__m512, __m512bh>(b))
    }

    #[inline(always)]
    unsafe fn total(vector: __m512) -> f32 {
        _mm512_reduce_add_ps(vector)
    }

    #[inline(always)]
    unsafe fn transpose(square: &mut [__m512; 16]) {
        let low = transmute::<[u32; 16], __m512i>(interleaving(0).map(|index| index as u32));
        let high = transmute::<[u32; 16], __m512i>(interleaving(8).map(|index| index as u32));
        for _ in 0..4 {
            let rows = *square;
            for row in 0..8 {
                square[2 * row] = _mm512_permutex2var_ps(rows[row], low, rows[row + 8]);
                square[2 * row + 1] = _mm512_permutex2var_ps(rows[row], high, rows[row + 8]);
            }
        }
    }

    #[inline(always)]
    unsafe fn words_along<E: Element>(from: *const E, count: usize) -> __m512 {
        let first = E::load::<Self>(from, count);
        if DEPTH == 1 {
            return first;
        }
        let second = E::load::<Self>(from.wrapping_add(16), count.saturating_sub(16));
        transmute::<__m512bh, __m512>(_mm512_cvtne2ps_pbh(second, first))
    }

    #[inline(always)]
    unsafe fn words_across<E: Element>(first: *const E, second: Option<*const E>, count: usize) -> __m512 {
        let first = E::load::<Self>(first, count);
        if DEPTH == 1 {
            return first;
        }
        let second = match second {
            Some(second) => E::load::<Self>(second, count),
            None => _mm512_setzero_ps(),
        };
        let halves = transmute::<__m512bh, __m512i>(_mm512_cvtne2ps_pbh(second, first));
        let order = transmute::<[u16; 32], __m512i>(interleaving(0).map(|index| index as u16));
        _mm512_castsi512_ps(_mm512_permutexvar_epi16(order, halves))
    }
}
