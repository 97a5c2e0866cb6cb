//! The innermost loops: one tile of the result, summed in registers.
#![allow(unsafe_op_in_unsafe_fn, reason = "each function states one contract for its whole body")]

use super::isa::Isa;
use super::matrix::Matrix;
use crate::cpu::prefetch;

/// Rows in a full tile.
pub const ROWS: usize = 6;
/// Rows of the left factor that are packed together: whole tiles and whole vectors.
pub const BAND: usize = 48;

/// Rows that start at `start` and lie `stride` apart.
#[derive(Clone, Copy)]
pub struct Rows {
    pub start: *const f32,
    pub stride: usize,
}

impl Rows {
    #[inline(always)]
    pub fn of(matrix: Matrix<'_>, row: usize, column: usize) -> Self {
        Self { start: matrix.at(row, column), stride: matrix.row_stride }
    }

    #[inline(always)]
    pub fn at(self, row: usize, column: usize) -> *const f32 {
        self.start.wrapping_add(row * self.stride + column)
    }
}

/// `result = left · right + addends`, for at most [`ROWS`] rows and one panel of columns.
pub struct Tile {
    pub rows: usize,
    pub columns: usize,
    pub words: usize,
    pub left: Rows,
    /// The distance from a word of `left` to the next in its row.
    pub left_step: usize,
    /// Readable in whole vectors.
    pub right: Rows,
    pub addends: [Option<Rows>; 2],
    pub result: Rows,
    /// Memory that a later tile needs. Each iteration prefetches one line, `upcoming.stride` apart.
    pub upcoming: Rows,
}

impl Tile {
    /// # Safety
    /// The processor has `I`, and every pointer is valid for the extent given above.
    #[inline(always)]
    pub unsafe fn compute<I: Isa>(&self) {
        match self.rows {
            1 => self.with_rows::<I, 1>(),
            2 => self.with_rows::<I, 2>(),
            3 => self.with_rows::<I, 3>(),
            4 => self.with_rows::<I, 4>(),
            5 => self.with_rows::<I, 5>(),
            _ => self.with_rows::<I, ROWS>(),
        }
    }

    #[inline(always)]
    unsafe fn with_rows<I: Isa, const R: usize>(&self) {
        match self.columns.div_ceil(I::LANES) {
            1 => self.sum::<I, R, 1>(),
            3 if I::VECTORS > 2 => self.sum::<I, R, 3>(),
            4 if I::VECTORS > 2 => self.sum::<I, R, 4>(),
            _ => self.sum::<I, R, 2>(),
        }
    }

    #[inline(always)]
    #[allow(clippy::needless_range_loop, reason = "constant indices keep the sums in registers")]
    unsafe fn sum<I: Isa, const R: usize, const V: usize>(&self) {
        I::enter(
            #[inline(always)]
            move || {
                let Self { left, right, result, left_step, columns, .. } = *self;
                // The sums start from the addends and run on from block to block, so the order of
                // additions is the same however the depth is cut.
                let mut sums = [[I::splat(0.0); V]; R];
                let count = |vector: usize| if vector + 1 < V { I::LANES } else { columns - vector * I::LANES };
                for addend in self.addends.iter().flatten() {
                    for row in 0..R {
                        for vector in 0..V {
                            let term = I::load(addend.at(row, vector * I::LANES), count(vector));
                            sums[row][vector] = I::add(sums[row][vector], term);
                        }
                    }
                }
                for row in 0..R {
                    for vector in 0..V {
                        prefetch(result.at(row + ROWS, vector * I::LANES));
                    }
                }
                // With the two usual forms' strides as constants, an address costs no instruction.
                let width = V * I::LANES;
                let full = I::UNROLL > 1 && R == ROWS && V == I::VECTORS;
                let packed = Rows { stride: width, ..right };
                match (full && right.stride == width, left.stride, left_step) {
                    (true, _, 1) => self.add_products::<I, R, V>(&mut sums, left, 1, packed),
                    (true, 1, BAND) => {
                        self.add_products::<I, R, V>(&mut sums, Rows { stride: 1, ..left }, BAND, packed)
                    }
                    _ => self.add_products::<I, R, V>(&mut sums, left, left_step, right),
                }
                for row in 0..R {
                    for vector in 0..V {
                        I::store(result.at(row, vector * I::LANES).cast_mut(), count(vector), sums[row][vector]);
                    }
                }
            },
        );
    }

    #[inline(always)]
    unsafe fn add_products<I: Isa, const R: usize, const V: usize>(
        &self,
        sums: &mut [[I::Vector; V]; R],
        mut left: Rows,
        left_step: usize,
        mut right: Rows,
    ) {
        let upcoming = self.upcoming;
        for turn in 0..self.words / I::UNROLL {
            prefetch(upcoming.at(turn, 0));
            for word in 0..I::UNROLL {
                add_word::<I, R, V>(sums, Rows { start: left.at(0, word * left_step), ..left }, right.at(word, 0));
            }
            left.start = left.at(0, I::UNROLL * left_step);
            right.start = right.at(I::UNROLL, 0);
        }
        for word in 0..self.words % I::UNROLL {
            add_word::<I, R, V>(sums, Rows { start: left.at(0, word * left_step), ..left }, right.at(word, 0));
        }
    }
}

/// Adds the product of the first column of `left` and the row at `right`.
#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "constant indices keep the sums in registers")]
unsafe fn add_word<I: Isa, const R: usize, const V: usize>(
    sums: &mut [[I::Vector; V]; R],
    left: Rows,
    right: *const f32,
) {
    let mut factors = [I::splat(0.0); V];
    for vector in 0..V {
        factors[vector] = I::load(right.add(vector * I::LANES), I::LANES);
    }
    for row in 0..R {
        let factor = I::splat(*left.at(row, 0));
        for vector in 0..V {
            sums[row][vector] = I::multiply_add(factor, factors[vector], sums[row][vector]);
        }
    }
}
