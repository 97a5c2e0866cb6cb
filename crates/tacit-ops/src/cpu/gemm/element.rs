//! The number formats in which a product's right factor may be stored.
#![allow(unsafe_op_in_unsafe_fn, reason = "every body is a load under the trait's contract")]

use burn::tensor::bf16;

use super::isa::Isa;

pub trait Element: Copy + Sync + 'static {
    const IS_F32: bool;

    /// Reads `count` elements, at most a vector, as f32, and pads with zeros.
    ///
    /// # Safety
    /// As for [`Isa::load`].
    unsafe fn load<I: Isa>(from: *const Self, count: usize) -> I::Vector;
}

impl Element for f32 {
    const IS_F32: bool = true;

    #[inline(always)]
    unsafe fn load<I: Isa>(from: *const f32, count: usize) -> I::Vector {
        I::load(from, count)
    }
}

impl Element for bf16 {
    const IS_F32: bool = false;

    #[inline(always)]
    unsafe fn load<I: Isa>(from: *const bf16, count: usize) -> I::Vector {
        if count >= I::LANES {
            return I::widen(from.cast());
        }
        let mut padded = [0u16; 16];
        (0..count).for_each(|lane| padded[lane] = *from.add(lane).cast());
        I::widen(padded.as_ptr())
    }
}
