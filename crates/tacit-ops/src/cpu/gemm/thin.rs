//! A product with few rows, as in generation. Its time goes to reading the right factor, so that is read once, in place.
//!
//! A tile's columns lie far apart, in a few streams that each run on through memory: a core reads those at up to twice
//! the speed of one. Each element is a dot product in one fixed order, so a row's result does not depend on the others.
#![allow(unsafe_op_in_unsafe_fn, reason = "each function states one contract for its whole body")]

use std::ops::Range;

use super::element::Element;
use super::isa::Isa;
use super::job::Job;
use crate::cpu::prefetch;

/// Rows in a full tile.
const ROWS: usize = 4;
/// Columns of each stream that all rows meet before the next are read.
const BLOCK: usize = 4;
/// How far ahead a single pass over a block prefetches, in bytes.
const NEAR: usize = 1024;

/// # Safety
/// The processor has `I`, whose words are f32. The left factor's rows and the right one's columns are contiguous, and
/// nothing else touches the job's result.
pub unsafe fn multiply<I: Isa, E: Element>(job: &Job<'_, E>) {
    if job.left.rows <= 2 || I::VECTORS > 2 { in_streams::<I, E, 4>(job) } else { in_streams::<I, E, 3>(job) }
}

unsafe fn in_streams<I: Isa, E: Element, const C: usize>(job: &Job<'_, E>) {
    let m = job.left.rows;
    let span = job.right.columns.div_ceil(C);
    let passes = m.div_ceil(ROWS);
    // With one pass, nothing is read twice.
    let size = if passes == 1 { span } else { BLOCK };
    for first in (0..span).step_by(size) {
        let next = match passes {
            1 => job.right.start.cast::<u8>().wrapping_add(NEAR),
            _ => job.right.at(0, first + size).cast(),
        };
        let mut block = Block { columns: first..span.min(first + size), span, next, passes };
        for row in (0..m).step_by(ROWS) {
            match m - row {
                1 => tiles::<I, E, 1, C>(job, row, &mut block),
                2 => tiles::<I, E, 2, C>(job, row, &mut block),
                3 => tiles::<I, E, 3, C>(job, row, &mut block),
                _ => tiles::<I, E, ROWS, C>(job, row, &mut block),
            }
        }
    }
}

/// Some columns of the first stream. Those of each later one are `span` further on.
struct Block {
    columns: Range<usize>,
    span: usize,
    /// How far the first stream is prefetched. Each of the `passes` over this block fetches its share of the next.
    next: *const u8,
    passes: usize,
}

/// `R` rows of the result across one block of `C` streams.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "constant indices keep the sums in registers")]
unsafe fn tiles<I: Isa, E: Element, const R: usize, const C: usize>(job: &Job<'_, E>, row: usize, block: &mut Block) {
    I::enter(
        #[inline(always)]
        move || {
            let Job { left, right, .. } = *job;
            let Block { span, mut next, .. } = *block;
            let depth = left.columns;
            let whole = depth / I::LANES * I::LANES;
            let step = (I::LANES * size_of::<E>()).div_ceil(block.passes);
            let apart = span * right.column_stride * size_of::<E>();
            let mut rows = [left.start; R];
            for offset in 0..R {
                rows[offset] = left.at(row + offset, 0);
            }
            for column in block.columns.clone() {
                // Past the end, the last column repeats.
                let mut columns = [right.start; C];
                for stream in 0..C {
                    columns[stream] = right.at(0, (column + stream * span).min(right.columns - 1));
                }
                let mut sums = [[I::splat(0.0); C]; R];
                let mut word = 0;
                while word < whole {
                    for stream in 0..C {
                        prefetch(next.wrapping_add(stream * apart));
                    }
                    next = next.wrapping_add(step);
                    add_products::<I, E, R, C>(&mut sums, rows, columns, word, I::LANES);
                    word += I::LANES;
                }
                if whole < depth {
                    add_products::<I, E, R, C>(&mut sums, rows, columns, whole, depth - whole);
                }
                let mut totals = [0.0; 16];
                for four in 0..(R * C).div_ceil(4) {
                    let sum = |lane: usize| sums.as_flattened()[(4 * four + lane).min(R * C - 1)];
                    totals[4 * four..][..4].copy_from_slice(&I::totals([sum(0), sum(1), sum(2), sum(3)]));
                }
                for stream in 0..C {
                    for offset in (0..R).filter(|_| column + stream * span < right.columns) {
                        job.finish(row + offset, column + stream * span, totals[offset * C + stream]);
                    }
                }
            }
            block.next = next;
        },
    );
}

/// Adds the products of `count` elements from `word` on.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "constant indices keep the sums in registers")]
unsafe fn add_products<I: Isa, E: Element, const R: usize, const C: usize>(
    sums: &mut [[I::Vector; C]; R],
    rows: [*const f32; R],
    columns: [*const E; C],
    word: usize,
    count: usize,
) {
    let mut factors = [I::splat(0.0); C];
    for column in 0..C {
        factors[column] = E::load::<I>(columns[column].add(word), count);
    }
    for row in 0..R {
        let factor = I::load(rows[row].add(word), count);
        for column in 0..C {
            sums[row][column] = I::multiply_add(factor, factors[column], sums[row][column]);
        }
    }
}
