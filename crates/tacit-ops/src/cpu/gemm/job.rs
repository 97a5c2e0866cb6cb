//! A product as the kernels take it, and how it is split among threads.

use std::ops::Range;

use super::element::Element;
use super::matrix::Matrix;

/// Multiply-adds below which a second thread costs more than it saves.
const THREADED_WORK: usize = 1 << 18;

pub type Kernel<E> = unsafe fn(&Job<'_, E>);

/// A product with checked shapes, whose `result` came from a [`MatrixMut`](super::MatrixMut).
#[derive(Clone, Copy)]
pub struct Job<'a, E> {
    pub left: Matrix<'a>,
    pub right: Matrix<'a, E>,
    pub addends: [Option<Matrix<'a>>; 2],
    pub result: Matrix<'a>,
}

impl<'a, E: Element> Job<'a, E> {
    /// Halves the result until there is a share for each thread, and a large one on to `most`
    /// shares, so that a thread that is held up does not hold up the rest.
    pub fn share(self, kernel: Kernel<E>, threads: usize, most: usize) {
        let m = self.left.rows;
        let k = self.left.columns;
        let n = self.right.columns;
        let worthwhile = m.max(8) * k * n >= THREADED_WORK && m.max(n) >= 64;
        if !(worthwhile && (threads > 1 || (most > 1 && m.max(n) >= 1536))) {
            // SAFETY: the kernel matches the processor, and the shares of a result are disjoint.
            return unsafe { kernel(&self) };
        }
        let (first, second) = if n > m && n >= 128 || m < 64 {
            let middle = (n / 2).next_multiple_of(if n >= 128 { 64 } else { 16 });
            (self.part(0..m, 0..middle), self.part(0..m, middle..n))
        } else {
            let middle = (m / 2).next_multiple_of(2);
            (self.part(0..middle, 0..n), self.part(middle..m, 0..n))
        };
        let threads = threads.div_ceil(2);
        let most = most.div_ceil(2);
        rayon::join(|| first.share(kernel, threads, most), || second.share(kernel, threads, most));
    }

    fn part(self, rows: Range<usize>, columns: Range<usize>) -> Self {
        let block = |matrix: Matrix<'a>| matrix.rows(rows.clone()).columns(columns.clone());
        Self {
            left: self.left.rows(rows.clone()),
            right: self.right.columns(columns.clone()),
            addends: self.addends.map(|addend| addend.map(block)),
            result: block(self.result),
        }
    }

    /// Stores one element's sum with its addends.
    ///
    /// # Safety
    /// The element is in bounds, and nothing else touches it.
    #[inline(always)]
    pub unsafe fn finish(&self, row: usize, column: usize, mut sum: f32) {
        unsafe {
            for addend in self.addends.iter().flatten() {
                sum += *addend.at(row, column);
            }
            *self.result.at(row, column).cast_mut() = sum;
        }
    }
}
