//! The integer product itself. Its weights were packed when they were rounded, so any number of rows reads them in place.
#![allow(unsafe_op_in_unsafe_fn, reason = "each function states one contract for its whole body")]

use std::ops::Range;

use super::Int8Matrix;
use super::lanes::{self, Instructions, Lanes, PAIR, PANEL};
use super::rounded::{BLOCK, Rounded};
use crate::cpu::gemm::{Matrix, MatrixMut};
use crate::cpu::prefetch;

/// Rows in a full tile.
const ROWS: usize = 6;
/// Panels in a wide tile.
const WIDE: usize = 4;
/// The bytes of the rows that stay in the second-level cache while the weights stream past them.
const CACHED_BYTES: usize = 160 * 1024;
/// How far ahead a single pass over a panel prefetches, in bytes.
const NEAR: usize = 1024;
/// Multiply-adds below which a second thread costs more than it saves.
const THREADED_WORK: usize = 1 << 16;

struct Job<'a> {
    x: &'a Rounded,
    weights: &'a Int8Matrix,
    addends: [Option<Matrix<'a>>; 2],
    result: &'a MatrixMut<'a>,
    accumulate: bool,
    kernel: unsafe fn(&Job<'_>, Range<usize>, Range<usize>),
}

/// `result = x · weightsᵀ + addends`. The processor must have the `instructions`.
pub fn multiply(
    instructions: Instructions,
    x: &Rounded,
    weights: &Int8Matrix,
    addends: [Option<Matrix<'_>>; 2],
    result: &MatrixMut<'_>,
    accumulate: bool,
) {
    assert!(x.stride * PANEL == weights.panel_bytes(), "the factors disagree");
    let kernel = match instructions {
        Instructions::Portable => part::<lanes::Portable<false>>,
        #[cfg(test)]
        Instructions::PortableWide => part::<lanes::Portable<true>>,
        #[cfg(target_arch = "x86_64")]
        Instructions::Avx2 => part::<lanes::Avx2<false>>,
        #[cfg(target_arch = "x86_64")]
        Instructions::AvxVnni => part::<lanes::Avx2<true>>,
        #[cfg(target_arch = "x86_64")]
        Instructions::Avx512Vnni => part::<lanes::Avx512Vnni>,
    };
    let job = Job { x, weights, addends, result, accumulate, kernel };
    job.share(0..x.rows, 0..weights.dims[0].div_ceil(PANEL), rayon::current_num_threads());
}

impl Job<'_> {
    /// Halves the rows until they fit the cache, and then the panels until each thread has some.
    fn share(&self, rows: Range<usize>, panels: Range<usize>, threads: usize) {
        let others = threads.div_ceil(2);
        if rows.len() > 8 * ROWS && 2 * rows.len() * self.x.stride > CACHED_BYTES {
            let middle = rows.start + (rows.len() / 2).next_multiple_of(ROWS);
            let half = |rows| self.share(rows, panels.clone(), others);
            rayon::join(|| half(rows.start..middle), || half(middle..rows.end));
        } else if threads > 1 && panels.len() > 1 && rows.len() * panels.len() * PANEL * self.x.stride >= THREADED_WORK
        {
            let middle = panels.start + panels.len() / 2;
            let half = |panels| self.share(rows.clone(), panels, others);
            rayon::join(|| half(panels.start..middle), || half(middle..panels.end));
        } else {
            // SAFETY: the kernel matches the processor, and the shares of a result are disjoint.
            unsafe { (self.kernel)(self, rows, panels) }
        }
    }

    /// Stores a row's totals for a panel, with their scales and addends.
    #[inline(always)]
    unsafe fn finish(&self, row: usize, panel: usize, mut totals: [f32; PANEL]) {
        let columns = panel * PANEL..self.weights.dims[0].min((panel + 1) * PANEL);
        for (total, scale) in totals.iter_mut().zip(&self.weights.scales[columns.start..][..PANEL]) {
            *total *= scale;
        }
        let mut block = self.result.shared_block(row..row + 1, columns.clone());
        let result = block.row(0);
        for addend in self.addends.iter().flatten() {
            add(&mut totals, &addend.row(row)[columns.clone()]);
        }
        if self.accumulate {
            add(&mut totals, result);
        }
        match result.first_chunk_mut() {
            Some(whole) => *whole = totals,
            None => result.copy_from_slice(&totals[..columns.len()]),
        }
    }
}

#[inline(always)]
fn add(totals: &mut [f32; PANEL], terms: &[f32]) {
    match terms.first_chunk::<PANEL>() {
        Some(terms) => *totals = crate::cpu::lanes(|lane| totals[lane] + terms[lane]),
        None => crate::cpu::math::add_to(totals, terms),
    }
}

/// # Safety
/// The processor has `L`, and nothing else touches these rows and panels of the result.
unsafe fn part<L: Lanes>(job: &Job<'_>, rows: Range<usize>, panels: Range<usize>) {
    // A single row has registers to spare. A wide tile's panels lie far apart, as memory serves several streams faster.
    let span = if L::IS_WIDE || rows.len() == 1 { panels.len() / WIDE } else { 0 };
    let wide = (panels.start..panels.start + span).map(|panel| (panel, true));
    let passes = rows.len().div_ceil(ROWS);
    for (panel, is_wide) in wide.chain((panels.start + WIDE * span..panels.end).map(|panel| (panel, false))) {
        for (pass, row) in rows.clone().step_by(ROWS).enumerate() {
            let place = Place { row, panel, span, pass, passes };
            match (rows.end - row, is_wide) {
                (1, true) => tile::<L, 1, WIDE>(job, place),
                (count, true) if L::IS_WIDE => with_rows::<L, WIDE>(job, place, count),
                (count, _) => with_rows::<L, 1>(job, place, count),
            }
        }
    }
}

/// Where a tile is: its panels are `span` apart. It is one of `passes` over them, and prefetches its share of the next.
#[derive(Clone, Copy)]
struct Place {
    row: usize,
    panel: usize,
    span: usize,
    pass: usize,
    passes: usize,
}

#[inline(always)]
unsafe fn with_rows<L: Lanes, const P: usize>(job: &Job<'_>, place: Place, rows: usize) {
    match rows {
        1 => tile::<L, 1, P>(job, place),
        2 => tile::<L, 2, P>(job, place),
        3 => tile::<L, 3, P>(job, place),
        4 => tile::<L, 4, P>(job, place),
        5 => tile::<L, 5, P>(job, place),
        _ => tile::<L, ROWS, P>(job, place),
    }
}

/// `R` rows and `P` panels of the result.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "constant indices keep the sums in registers")]
unsafe fn tile<L: Lanes, const R: usize, const P: usize>(job: &Job<'_>, place: Place) {
    L::enter(
        #[inline(always)]
        move || {
            let Rounded { stride, ref scales, .. } = *job.x;
            let blocks = stride.div_ceil(BLOCK);
            let pairs = stride / 2;
            let inputs = job.x.values.as_ptr().add(place.row * stride).cast::<[i16; 2]>();
            let weights = job.weights.values.as_ptr().cast::<[i8; PAIR]>().add(place.panel * pairs);
            let step = 2 * PAIR / place.passes.min(2 * PAIR);
            let lead = if place.passes == 1 { NEAR } else { pairs * PAIR + place.pass * step * pairs / 2 };
            let mut ahead = weights.cast::<u8>().wrapping_add(lead);
            let apart = place.span * pairs;
            let mut totals = [[[0.0; PANEL]; P]; R];
            for block in 0..blocks {
                let mut sums = [[std::mem::zeroed::<L::Words>(); P]; R];
                let end = pairs.min((block + 1) * BLOCK / 2);
                let mut first = block * BLOCK / 2;
                while first < end {
                    for panel in 0..P {
                        prefetch(ahead.wrapping_add(panel * apart * PAIR));
                    }
                    ahead = ahead.wrapping_add(step);
                    for pair in [first, first + 1] {
                        let mut factors = [std::mem::zeroed::<L::Words>(); P];
                        for panel in 0..P {
                            factors[panel] = L::widen(weights.add(panel * apart + pair));
                        }
                        for row in 0..R {
                            for panel in 0..P {
                                let inputs = inputs.add(row * pairs + pair);
                                sums[row][panel] = L::multiply_add(factors[panel], inputs, sums[row][panel]);
                            }
                        }
                    }
                    first += 2;
                }
                for row in 0..R {
                    let scale = scales[(place.row + row) * blocks + block];
                    for panel in 0..P {
                        let sums: [i32; PANEL] = std::mem::transmute_copy(&sums[row][panel]);
                        let so_far = totals[row][panel];
                        totals[row][panel] = crate::cpu::lanes(|lane| so_far[lane] + sums[lane] as f32 * scale);
                    }
                }
            }
            for row in 0..R {
                for panel in 0..P {
                    job.finish(place.row + row, place.panel + panel * place.span, totals[row][panel]);
                }
            }
        },
    );
}
