//! One thread's part of a product, cut into blocks that fit the caches.
//!
//! A block of the right factor is packed once and stays in the second-level cache, while rows of
//! the left factor stream past it.
#![allow(unsafe_op_in_unsafe_fn, reason = "each function states one contract for its whole body")]

use std::cell::RefCell;

use super::element::Element;
use super::isa::Isa;
use super::job::Job;
use super::tile::{self, BAND, Rows, Tile};
use super::upcoming::Upcoming;
use super::{Matrix, pack};

/// The fewest words in a block. Fewer would pass over the result too often.
const MIN_WORDS: usize = 256;
/// The most words in a block, for a left factor that is packed and for one that is read in place.
const MAX_PACKED_WORDS: usize = 384;
const MAX_WORDS: usize = 4096;

#[derive(Clone, Copy)]
#[repr(align(64))]
struct CacheLine(#[allow(dead_code, reason = "reached through pointers")] [f32; 16]);

thread_local! {
    static PACKED: RefCell<Vec<CacheLine>> = const { RefCell::new(Vec::new()) };
}

/// Lends this thread's scratch memory, as parts of these numbers of words that each start a cache line.
pub fn with_space<const N: usize>(words: [usize; N], work: impl FnOnce([*mut f32; N])) {
    PACKED.with_borrow_mut(|packed| {
        let lines = words.map(|words| words.div_ceil(16));
        if packed.len() < lines.iter().sum() {
            packed.resize(lines.iter().sum(), CacheLine([0.0; 16]));
        }
        let mut next = packed.as_mut_ptr();
        work(lines.map(|lines| {
            let start = next;
            next = next.wrapping_add(lines);
            start.cast()
        }));
    });
}

/// # Safety
/// The processor has `I`, and nothing else touches the job's result.
pub unsafe fn multiply<I: Isa, E: Element>(job: &Job<'_, E>) {
    with_space([BAND * MAX_PACKED_WORDS, I::CACHED_WORDS], |[left, right]| in_blocks::<I, E>(job, left, right));
}

unsafe fn in_blocks<I: Isa, E: Element>(job: &Job<'_, E>, left_space: *mut f32, right_space: *mut f32) {
    let m = job.left.rows;
    let k = job.left.columns;
    let n = job.right.columns;
    let panel = I::VECTORS * I::LANES;
    // Packing pays when the copy is reused often and the original is too spread out for the cache.
    let packs_left = I::DEPTH > 1 || (job.left.column_stride > BAND && k > 64);
    let packs_right = I::DEPTH > 1
        || !E::IS_F32
        || job.right.column_stride != 1
        || !n.is_multiple_of(I::LANES)
        || (m > 2 * tile::ROWS && k * n > 4096);

    let (block_depth, block_columns) = block_size::<I>(k, n, packs_left);
    for first_column in (0..n).step_by(block_columns) {
        let columns = first_column..n.min(first_column + block_columns);
        for first in (0..k).step_by(block_depth) {
            let depth = first..k.min(first + block_depth);
            let words = depth.len().div_ceil(I::DEPTH);
            let right = job.right.rows(depth.clone()).columns(columns.clone());
            let width = panel.min(columns.len().next_multiple_of(I::LANES));
            if packs_right {
                pack::panels::<I, E>(right, width, right_space);
            }
            let addends = if first == 0 { job.addends } else { [Some(job.result), None] };
            for first_row in (0..m).step_by(BAND) {
                let band = job.left.rows(first_row..m.min(first_row + BAND)).columns(depth.clone());
                let (left, left_step) = match packs_left {
                    true => pack_band::<I>(band, left_space),
                    false => (Rows::of(band, 0, 0), band.column_stride),
                };
                let mut upcoming = Upcoming::after(band, words / I::UNROLL);
                for row in (0..band.rows).step_by(tile::ROWS) {
                    for column in (0..columns.len()).step_by(panel) {
                        let corner = |matrix| Rows::of(matrix, first_row + row, first_column + column);
                        let tile = Tile {
                            rows: tile::ROWS.min(band.rows - row),
                            columns: panel.min(columns.len() - column),
                            words,
                            left: Rows { start: left.at(row, 0), ..left },
                            left_step,
                            right: match packs_right {
                                true => Rows { start: right_space.add(column * words), stride: width },
                                false => Rows { start: right.at(0, column).cast(), stride: right.row_stride },
                            },
                            addends: [addends[0].map(corner), addends[1].map(corner)],
                            result: corner(job.result),
                            upcoming: upcoming.next(row, column / panel),
                        };
                        tile.compute::<I>();
                    }
                }
            }
        }
    }
}

/// The depth and the columns of a block: equal parts of the whole that fit the packing space.
fn block_size<I: Isa>(k: usize, n: usize, packs_left: bool) -> (usize, usize) {
    let panel = I::VECTORS * I::LANES;
    if k <= MIN_WORDS && n.next_multiple_of(panel) * k <= I::CACHED_WORDS {
        return (k, n);
    }
    let even = |whole: usize, most: usize, unit: usize| {
        whole.div_ceil(whole.div_ceil(most / unit * unit)).next_multiple_of(unit)
    };
    let most_words = if packs_left { MAX_PACKED_WORDS } else { MAX_WORDS };
    let most_words = (I::CACHED_WORDS / n.next_multiple_of(panel)).clamp(MIN_WORDS, most_words);
    let words = even(k.div_ceil(I::DEPTH), most_words, I::LANES);
    (words * I::DEPTH, even(n, I::CACHED_WORDS / words, panel))
}

/// Packs a band of the left factor, and returns its rows and the step from word to word.
unsafe fn pack_band<I: Isa>(band: Matrix<'_>, space: *mut f32) -> (Rows, usize) {
    if band.column_stride == 1 {
        let stride = band.columns.div_ceil(I::DEPTH).next_multiple_of(I::LANES);
        pack::rows::<I>(band, stride, space);
        (Rows { start: space, stride }, 1)
    } else {
        pack::panels::<I, f32>(band.transposed(), BAND, space);
        (Rows { start: space, stride: 1 }, BAND)
    }
}
