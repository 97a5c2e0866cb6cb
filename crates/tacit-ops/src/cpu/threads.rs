//! Work is cut into chunks by size alone, so sums come out the same on any number of threads.

use rayon::prelude::*;

use super::vectorised;

/// Elements in one task: enough to outweigh handing it to another thread.
pub const CHUNK: usize = 16 * 1024;

/// Runs `work` on a thread of the pool that the kernels use.
///
/// Wrap a training or generation loop in this. A kernel called from outside the pool has to wake
/// a thread and sleep until it is done, which costs more than a small kernel does.
pub fn on_pool<R: Send>(work: impl FnOnce() -> R + Send) -> R {
    rayon::scope(|_| work())
}

/// How many rows of `width` elements make one task.
pub fn rows_per_chunk(width: usize) -> usize {
    (CHUNK / width).max(1)
}

/// Calls `kernel(row index, row)` on every row, threaded and vectorised.
/// Mark the closure `#[inline(always)]`, or it is compiled without vector instructions.
pub fn each_row(values: &mut [f32], width: usize, kernel: impl Fn(usize, &mut [f32]) + Sync) {
    let rows = rows_per_chunk(width);
    values.par_chunks_mut(rows * width).enumerate().for_each(|(chunk, values)| {
        vectorised!(for (row, values) in values.chunks_mut(width).enumerate() {
            kernel(chunk * rows + row, values);
        })
    });
}

/// Rows in one task of a sum down the columns: enough that the partial sums stay small.
pub fn rows_per_partial_sum(width: usize) -> usize {
    rows_per_chunk(width).max(64)
}

/// Adds vectors of `width` elements in order.
pub fn add_up(partial_sums: Vec<Vec<f32>>, width: usize) -> Vec<f32> {
    let mut total = vec![0.0; width];
    partial_sums.iter().for_each(|part| super::math::add_to(&mut total, part));
    total
}

pub fn column_sums(values: &[f32], width: usize) -> Vec<f32> {
    let parts = values.par_chunks(rows_per_partial_sum(width) * width).map(|rows| {
        let mut sums = vec![0.0; width];
        vectorised!(for row in rows.chunks_exact(width) {
            super::math::add_to(&mut sums, row);
        });
        sums
    });
    add_up(parts.collect(), width)
}
