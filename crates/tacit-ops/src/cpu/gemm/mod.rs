//! Matrix products in f32 and bf16, with their bias and residual.
//!
//! Threads split the result, never the summed dimension, so the result is bit-identical on any number of threads.

mod blocked;
mod element;
mod halves;
mod isa;
mod job;
mod matrix;
mod pack;
mod peak;
mod swapped;
#[cfg(test)]
mod tests;
mod thin;
mod tile;
mod upcoming;
#[cfg(target_arch = "x86_64")]
mod x86;

pub use element::Element;
use isa::{FourLanes, Isa};
use job::{Job, Kernel};
pub use matrix::{Matrix, MatrixMut};
pub use peak::{peak_gflops, peak_gigabytes_per_second};

use crate::Precision;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Instructions {
    FourLanes,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
}

impl Instructions {
    fn best() -> Self {
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx512f") {
            return Self::Avx512;
        } else if is_x86_feature_detected!("avx2") && is_x86_feature_detected!("fma") {
            return Self::Avx2;
        }
        Self::FourLanes
    }
}

pub fn has_bf16() -> bool {
    #[cfg(target_arch = "x86_64")]
    return is_x86_feature_detected!("avx512bf16") && is_x86_feature_detected!("avx512bw");
    #[cfg(not(target_arch = "x86_64"))]
    false
}

/// `left · right`, to be written or added somewhere.
#[derive(Clone, Copy)]
pub struct Product<'a, E = f32> {
    left: Matrix<'a>,
    right: Matrix<'a, E>,
    addends: [Option<Matrix<'a>>; 2],
    threaded: bool,
    precision: Precision,
    instructions: Instructions,
}

impl<'a, E: Element> Product<'a, E> {
    /// A product in f32 on the calling thread.
    pub fn serial(left: Matrix<'a>, right: Matrix<'a, E>) -> Self {
        assert!(left.columns == right.rows, "the factors disagree: {} and {}", left.columns, right.rows);
        let instructions = Instructions::best();
        Self { left, right, addends: [None; 2], threaded: false, precision: Precision::F32, instructions }
    }

    pub fn threaded(left: Matrix<'a>, right: Matrix<'a, E>, precision: Precision) -> Self {
        Self { threaded: true, precision, ..Self::serial(left, right) }
    }

    pub fn in_precision(self, precision: Precision) -> Self {
        Self { precision, ..self }
    }

    /// Adds `bias` to every row, and `residual` to the whole.
    pub fn plus(self, bias: Option<&'a [f32]>, residual: Option<Matrix<'a>>) -> Self {
        let bias = bias.map(|bias| Matrix::new(bias, self.left.rows, bias.len(), 0));
        Self { addends: [bias, residual], ..self }
    }

    pub fn write_to(self, result: MatrixMut<'_>) {
        self.store(result, false);
    }

    /// Writes the product, or with `accumulate` adds it to what `result` holds.
    pub fn store(self, result: MatrixMut<'_>, accumulate: bool) {
        let Self { left, right, .. } = self;
        let mut addends: [Option<Matrix<'_>>; 2] = self.addends;
        if accumulate {
            assert!(addends[1].is_none(), "an accumulated product takes no residual");
            addends[1] = Some(result.view);
        }
        for matrix in addends.iter().flatten().chain([&result.view]) {
            assert!((matrix.rows, matrix.columns, matrix.column_stride) == (left.rows, right.columns, 1));
        }
        let job = Job { left, right, addends, result: result.view };
        if left.rows == 0 || right.columns == 0 {
            return;
        }
        if left.columns == 0 {
            // SAFETY: the indices are in bounds, and `result` is borrowed exclusively.
            (0..left.rows)
                .for_each(|row| (0..right.columns).for_each(|column| unsafe { job.finish(row, column, 0.0) }));
            return;
        }
        let threads = if self.threaded { rayon::current_num_threads() } else { 1 };
        job.share(self.kernel(), threads, if threads > 1 { 4 * threads } else { 1 });
    }

    /// Chosen from the whole product's shape, so that every part of it sums in the same order.
    fn kernel(&self) -> Kernel<E> {
        match self.instructions {
            Instructions::FourLanes => self.kernel_for::<FourLanes, FourLanes>(),
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx2 => self.kernel_for::<x86::Avx2, x86::Avx2>(),
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512 if self.precision == Precision::Bf16 && has_bf16() => {
                self.kernel_for::<x86::Avx512<1>, x86::Avx512<2>>()
            }
            #[cfg(target_arch = "x86_64")]
            Instructions::Avx512 => self.kernel_for::<x86::Avx512<1>, x86::Avx512<1>>(),
        }
    }

    /// `I` multiplies in f32, and `R` in the product's precision, where rounding a factor is worth its time.
    fn kernel_for<I: Isa, R: Isa>(&self) -> Kernel<E> {
        let both_along_depth = self.left.column_stride == 1 && self.right.row_stride == 1;
        let large_right = self.right.rows * self.right.columns >= 1 << 16;
        match self.left.rows {
            ..=4 if both_along_depth => thin::multiply::<I, E>,
            ..=8 if both_along_depth && large_right => thin::multiply::<I, E>,
            ..=64 if both_along_depth && large_right => match swapped::lies_in_pairs(self.right) {
                true => swapped::multiply::<I, R, E>,
                false => swapped::multiply::<I, I, E>,
            },
            _ => blocked::multiply::<R, E>,
        }
    }
}
