//! What the CPU kernels share: buffers, the link to autodiff, threads and vector arithmetic.

mod buffer;
pub mod gemm;
pub mod int8;
pub mod math;
mod tape;
pub mod threads;

pub use buffer::Buffer;
pub use tape::{Gradients, Operand, Tape, fuses};

/// The bound makes the closure `FnOnce`. Any other kind is called through a shim, which is not
/// inlined and so is compiled without the vector instructions.
#[inline(always)]
pub fn dispatch<R>(work: impl FnOnce() -> R) -> R {
    pulp::Arch::new().dispatch(work)
}

/// Compiles a block once for each vector instruction set, and runs the best that the processor has.
macro_rules! vectorised {
    ($body:expr) => {
        $crate::cpu::dispatch(
            #[inline(always)]
            || $body,
        )
    };
}
pub(crate) use vectorised;

/// Asks for a line to be brought into the second-level cache. Any address will do.
#[inline(always)]
pub fn prefetch<E>(_address: *const E) {
    // SAFETY: a prefetch reads nothing and never faults.
    #[cfg(target_arch = "x86_64")]
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_address.cast());
    }
}

/// `std::array::from_fn` for a kernel's inner loop. Some build profiles do not inline that one, nor an array's `map`,
/// and the loop around it is then not vectorised.
#[inline(always)]
pub fn lanes<const N: usize>(value: impl Fn(usize) -> f32) -> [f32; N] {
    let mut values = [0.0; N];
    let mut lane = 0;
    while lane < N {
        values[lane] = value(lane);
        lane += 1;
    }
    values
}
