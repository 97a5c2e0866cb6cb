//! Work is cut into chunks by size alone, so sums come out the same on any number of threads.

use std::cell::Cell;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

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

/// How long a thread that is kept awake waits for its next task.
const PATIENCE: Duration = Duration::from_micros(300);

thread_local! {
    /// Whether this thread is inside [`awake`], or is kept awake by it.
    static IS_ENGAGED: Cell<bool> = const { Cell::new(false) };
}

/// Marks this thread as engaged until it is dropped.
struct Engaged;

impl Engaged {
    fn new() -> Option<Self> {
        if IS_ENGAGED.replace(true) { None } else { Some(Self) }
    }
}

impl Drop for Engaged {
    fn drop(&mut self) {
        IS_ENGAGED.set(false);
    }
}

/// Runs `work`, and keeps the pool's other threads from falling asleep between its kernels.
///
/// Waking a thread takes longer than a kernel of one generated token does.
pub fn awake<R>(work: impl FnOnce() -> R) -> R {
    let Some(_engaged) = rayon::current_thread_index().and_then(|_| Engaged::new()) else { return work() };
    let running = Arc::new(());
    for _ in 1..rayon::current_num_threads() {
        let running = Arc::downgrade(&running);
        rayon::spawn(move || linger(&running));
    }
    work()
}

/// Takes tasks while the work is `running`. It gives up after a while, as that work may be waiting for this very thread.
fn linger(running: &Weak<()>) {
    let Some(_engaged) = Engaged::new() else { return };
    let mut idle_since = Instant::now();
    while running.strong_count() > 0 && idle_since.elapsed() < PATIENCE {
        match rayon::yield_now() {
            Some(rayon::Yield::Executed) => idle_since = Instant::now(),
            _ => std::thread::yield_now(),
        }
    }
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
