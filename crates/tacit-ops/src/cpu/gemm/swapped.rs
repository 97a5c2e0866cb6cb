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
use super::pack;
use super::tile::{ROWS, Rows, Tile};

/// Columns of the result that are summed before they are turned and stored.
const COLUMNS: usize = 384;

/// # Safety
/// As for [`super::thin::multiply`].
pub unsafe fn multiply<I: Isa, E: Element>(job: &Job<'_, E>) {
    let [m, k] = job.left.dims();
    let n = job.right.columns;
    let panel = (I::VECTORS * I::LANES).min(m.next_multiple_of(I::LANES));
    let width = m.next_multiple_of(panel);
    // Nothing else needs the second-level cache, and whole rows of the large factor are read fastest.
    let block = k.div_ceil(k.div_ceil(2 * I::CACHED_WORDS / width)).next_multiple_of(I::LANES);
    let sizes = [width * k.next_multiple_of(block), ROWS * block, COLUMNS * width, COLUMNS * width];
    with_space(sizes, |[packed, widened, sums, turned]| {
        let depths = || (0..k).step_by(block).map(|first| first..k.min(first + block));
        for depth in depths() {
            pack::panels::<I, f32>(
                job.left.columns(depth.clone()).transposed(),
                panel,
                packed.add(depth.start * width),
            );
        }
        for first in (0..n).step_by(COLUMNS) {
            let count = COLUMNS.min(n - first);
            for depth in depths() {
                let words = depth.len();
                let factor = job.right.columns(first..first + count).rows(depth.clone()).transposed();
                for row in (0..count).step_by(ROWS) {
                    let rows = ROWS.min(count - row);
                    let mut left = Rows { start: factor.at(row, 0).cast(), stride: factor.row_stride };
                    if !E::IS_F32 {
                        left = widen::<I, E>(factor.rows(row..row + rows), widened);
                    }
                    for column in (0..width).step_by(panel) {
                        let result = Rows { start: sums.add(row * width + column), stride: width };
                        let tile = Tile {
                            rows,
                            columns: panel,
                            words,
                            left,
                            left_step: 1,
                            right: Rows { start: packed.add(depth.start * width + column * words), stride: panel },
                            addends: [(depth.start > 0).then_some(result), None],
                            result,
                            upcoming: upcoming::<I, E>(factor, row + ROWS, column / panel, width / panel),
                        };
                        tile.compute::<I>();
                    }
                }
            }
            let sums = Matrix::new(std::slice::from_raw_parts(sums, count * width), count, m, width);
            pack::panels::<I, f32>(sums.transposed(), COLUMNS, turned);
            store::<I, E>(job, first, count, turned);
        }
    });
}

/// What one of the `tiles` on the rows before `row` prefetches of those from there on.
fn upcoming<I: Isa, E: Element>(factor: Matrix<'_, E>, row: usize, tile: usize, tiles: usize) -> Rows {
    let rows = ROWS.div_ceil(tiles);
    let stride = match factor.row_stride == factor.columns {
        true => rows * I::UNROLL * size_of::<E>() / 4,
        false => I::UNROLL * size_of::<E>() / 4,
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
