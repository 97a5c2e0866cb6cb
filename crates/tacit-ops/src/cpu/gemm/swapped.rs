//! A product of some tens of rows with a large right factor, as in generation for a batch.
//!
//! Packing that factor would cost as much as the arithmetic. So this computes the transpose of the result: the few rows
//! are packed, and the large factor streams past them.
#![allow(unsafe_op_in_unsafe_fn, reason = "each function states one contract for its whole body")]

use super::blocked::with_space;
use super::element::Element;
use super::isa::Isa;
use super::job::Job;
use super::matrix::Matrix;
use super::tile::{ROWS, Rows, Tile};
use super::{halves, pack};

/// Columns of the result that are summed before they are turned and stored.
const COLUMNS: usize = 384;

/// Whether the large factor is bf16 in whole, aligned words, so that it can be read as it lies.
pub fn lies_in_pairs<E: Element>(right: Matrix<'_, E>) -> bool {
    let is_even = right.rows.is_multiple_of(2) && right.column_stride.is_multiple_of(2);
    !E::IS_F32 && is_even && right.at(0, 0).cast::<f32>().is_aligned()
}

/// `I` multiplies, and `Plain` is the same instruction set with words of f32.
///
/// # Safety
/// As for [`super::thin::multiply`]. If `I` has two factors in a word, the right factor [lies in pairs](lies_in_pairs).
pub unsafe fn multiply<Plain: Isa, I: Isa, E: Element>(job: &Job<'_, E>) {
    let [m, k] = job.left.dims();
    let n = job.right.columns;
    let panel = (I::VECTORS * I::LANES).min(m.next_multiple_of(I::LANES));
    let width = m.next_multiple_of(panel);
    // Nothing else needs the second-level cache, and whole rows of the large factor are read fastest.
    let block = k.div_ceil(k.div_ceil(2 * I::CACHED_WORDS / width)).next_multiple_of(I::LANES);
    let sizes = [width * k.next_multiple_of(block), ROWS * block, COLUMNS * width, COLUMNS * width];
    let in_pairs = lies_in_pairs(job.right);
    with_space(sizes, |[packed, widened, sums, turned]| {
        let depths = || (0..k).step_by(block).map(|first| first..k.min(first + block));
        for depth in depths() {
            pack::panels::<I, f32>(
                job.left.columns(depth.clone()).transposed(),
                panel,
                packed.add(depth.start / I::DEPTH * width),
            );
        }
        for first in (0..n).step_by(COLUMNS) {
            let count = COLUMNS.min(n - first);
            for depth in depths() {
                let words = depth.len() / I::DEPTH;
                let panels = packed.add(depth.start / I::DEPTH * width);
                let factor = job.right.columns(first..first + count).rows(depth.clone()).transposed();
                for row in (0..count).step_by(ROWS) {
                    let rows = ROWS.min(count - row);
                    let splits = in_pairs && I::DEPTH == 1 && rows == ROWS;
                    let left = match E::IS_F32 || I::DEPTH > 1 || splits {
                        true => {
                            Rows { start: factor.at(row, 0).cast(), stride: factor.row_stride * size_of::<E>() / 4 }
                        }
                        false => widen::<I, E>(factor.rows(row..row + rows), widened),
                    };
                    let step = if splits { 2 } else { I::UNROLL * I::DEPTH };
                    for column in (0..width).step_by(panel) {
                        let result = Rows { start: sums.add(row * width + column), stride: width };
                        let tile = Tile {
                            rows,
                            columns: panel,
                            words,
                            left,
                            left_step: 1,
                            right: Rows { start: panels.add(column * words), stride: panel },
                            addends: [(depth.start > 0).then_some(result), None],
                            result,
                            upcoming: upcoming(factor, row + ROWS, [column / panel, width / panel], step),
                        };
                        match splits {
                            true => halves::compute::<I>(&Tile { words: words / 2, ..tile }),
                            false => tile.compute::<I>(),
                        }
                    }
                }
            }
            let sums = Matrix::new(std::slice::from_raw_parts(sums, count * width), count, m, width);
            pack::panels::<Plain, f32>(sums.transposed(), COLUMNS, turned);
            store::<I, E>(job, first, count, turned);
        }
    });
}

/// What one of the `tiles` on the rows before `row` prefetches of those from there on, once for `step` elements.
fn upcoming<E: Element>(factor: Matrix<'_, E>, row: usize, [tile, tiles]: [usize; 2], step: usize) -> Rows {
    let rows = ROWS.div_ceil(tiles);
    let stride = match factor.row_stride == factor.columns {
        true => rows * step * size_of::<E>() / 4,
        false => step * size_of::<E>() / 4,
    };
    Rows { start: factor.at(row + tile * rows, 0).cast(), stride }
}

unsafe fn widen<I: Isa, E: Element>(rows: Matrix<'_, E>, to: *mut f32) -> Rows {
    let stride = rows.columns.next_multiple_of(I::LANES);
    I::enter(
        #[inline(always)]
        move || {
            let whole = rows.columns / I::LANES * I::LANES;
            for row in 0..rows.rows {
                let (from, to) = (rows.at(row, 0), to.add(row * stride));
                for column in (0..whole).step_by(I::LANES) {
                    I::store(to.add(column), I::LANES, E::load::<I>(from.add(column), I::LANES));
                }
                if whole < stride {
                    I::store(to.add(whole), I::LANES, E::load::<I>(from.add(whole), rows.columns - whole));
                }
            }
        },
    );
    Rows { start: to, stride }
}

/// Writes `count` columns of the result from `first` on, given their sums in rows that are [`COLUMNS`] apart.
unsafe fn store<I: Isa, E: Element>(job: &Job<'_, E>, first: usize, count: usize, sums: *const f32) {
    I::enter(
        #[inline(always)]
        move || {
            for row in 0..job.left.rows {
                for column in (0..count).step_by(I::LANES) {
                    let mut sum = I::load(sums.add(row * COLUMNS + column), I::LANES);
                    for addend in job.addends.iter().flatten() {
                        sum = I::add(sum, I::load(addend.at(row, first + column), count - column));
                    }
                    I::store(job.result.at(row, first + column).cast_mut(), count - column, sum);
                }
            }
        },
    );
}
