//! The few vector operations that a matrix product needs, for each instruction set.
//!
//! A vector holds 32-bit *words*. A word is one f32, or in bf16 two neighbours along the summed
//! dimension, so one kernel serves both precisions.
#![allow(unsafe_op_in_unsafe_fn, reason = "every body is a few intrinsics under the trait's contract")]

use super::element::Element;
use crate::cpu::lanes;

/// # Safety
/// Methods may run only inside [`Isa::enter`] on a processor with the instruction set, and their
/// pointers must be valid for the elements that they touch.
pub trait Isa: Sized {
    type Vector: Copy;
    /// Words in a vector.
    const LANES: usize;
    /// Vectors across a tile of the result: as many as the registers hold.
    const VECTORS: usize;
    /// Words of the right factor to keep in the second-level cache.
    const CACHED_WORDS: usize;
    /// Factors in a word.
    const DEPTH: usize = 1;
    /// Words in an iteration of the innermost loop. Narrow tiles need several to hide the loop's own work.
    const UNROLL: usize = 1;

    /// Runs `work`, compiled for this instruction set.
    unsafe fn enter<R>(work: impl FnOnce() -> R) -> R;
    unsafe fn splat(word: f32) -> Self::Vector;
    /// Reads `count` elements, at most a vector, and pads with zeros.
    unsafe fn load(from: *const f32, count: usize) -> Self::Vector;
    /// Reads a whole vector of bf16 numbers as f32.
    unsafe fn widen(from: *const u16) -> Self::Vector;
    /// The first and the second bf16 number of each word, as f32.
    unsafe fn halves(words: Self::Vector) -> [Self::Vector; 2];
    unsafe fn store(to: *mut f32, count: usize, vector: Self::Vector);
    unsafe fn add(a: Self::Vector, b: Self::Vector) -> Self::Vector;
    unsafe fn multiply_add(a: Self::Vector, b: Self::Vector, sum: Self::Vector) -> Self::Vector;
    unsafe fn total(vector: Self::Vector) -> f32;
    /// Transposes the square made of the first `LANES` vectors.
    unsafe fn transpose(square: &mut [Self::Vector; 16]);

    /// The sum of each vector's lanes, in an order that is the same for all four.
    #[inline(always)]
    unsafe fn totals([a, b, c, d]: [Self::Vector; 4]) -> [f32; 4] {
        [Self::total(a), Self::total(b), Self::total(c), Self::total(d)]
    }

    /// Words from `count` factors that lie side by side along the summed dimension.
    #[inline(always)]
    unsafe fn words_along<E: Element>(from: *const E, count: usize) -> Self::Vector {
        E::load::<Self>(from, count)
    }

    /// `count` words that lie side by side. In bf16, `second` is the row of their other halves.
    #[inline(always)]
    unsafe fn words_across<E: Element>(first: *const E, _second: Option<*const E>, count: usize) -> Self::Vector {
        E::load::<Self>(first, count)
    }
}

/// Four lanes in plain Rust. The compiler makes NEON of it on ARM, where every processor has that.
pub struct FourLanes;

impl Isa for FourLanes {
    type Vector = [f32; 4];
    const LANES: usize = 4;
    const VECTORS: usize = if cfg!(target_arch = "aarch64") { 4 } else { 2 };
    const CACHED_WORDS: usize = 48 * 1024;

    #[inline(never)]
    unsafe fn enter<R>(work: impl FnOnce() -> R) -> R {
        work()
    }

    #[inline(always)]
    unsafe fn splat(word: f32) -> [f32; 4] {
        [word; 4]
    }

    #[inline(always)]
    unsafe fn load(from: *const f32, count: usize) -> [f32; 4] {
        lanes(|lane| if lane < count { *from.add(lane) } else { 0.0 })
    }

    #[inline(always)]
    unsafe fn widen(from: *const u16) -> [f32; 4] {
        lanes(|lane| f32::from_bits(u32::from(*from.add(lane)) << 16))
    }

    #[inline(always)]
    unsafe fn halves(words: [f32; 4]) -> [[f32; 4]; 2] {
        let low = lanes(|lane| f32::from_bits(words[lane].to_bits() << 16));
        let high = lanes(|lane| f32::from_bits(words[lane].to_bits() & 0xffff_0000));
        if cfg!(target_endian = "little") { [low, high] } else { [high, low] }
    }

    #[inline(always)]
    unsafe fn store(to: *mut f32, count: usize, vector: [f32; 4]) {
        to.copy_from_nonoverlapping(vector.as_ptr(), count.min(4));
    }

    #[inline(always)]
    unsafe fn add(a: [f32; 4], b: [f32; 4]) -> [f32; 4] {
        lanes(|lane| a[lane] + b[lane])
    }

    #[inline(always)]
    unsafe fn multiply_add(a: [f32; 4], b: [f32; 4], sum: [f32; 4]) -> [f32; 4] {
        lanes(|lane| match cfg!(target_arch = "aarch64") {
            true => a[lane].mul_add(b[lane], sum[lane]),
            false => a[lane] * b[lane] + sum[lane],
        })
    }

    #[inline(always)]
    unsafe fn total([a, b, c, d]: [f32; 4]) -> f32 {
        (a + b) + (c + d)
    }

    #[inline(always)]
    unsafe fn transpose(square: &mut [[f32; 4]; 16]) {
        let rows = [square[0], square[1], square[2], square[3]];
        for (column, vector) in square[..4].iter_mut().enumerate() {
            *vector = rows.map(|row| row[column]);
        }
    }
}
