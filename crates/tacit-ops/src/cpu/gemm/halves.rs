//! A tile whose left factor is bf16 and is read in place: each word is split into its two numbers in a register.
#![allow(unsafe_op_in_unsafe_fn, reason = "each function states one contract for its whole body")]

use super::isa::Isa;
use super::tile::{ROWS, Rows, Tile};
use crate::cpu::prefetch;

/// As [`Tile::compute`], with the same bits, for a full tile of whole vectors. `right` has two rows for each word.
///
/// # Safety
/// As for [`Tile::compute`].
#[inline(always)]
pub unsafe fn compute<I: Isa>(tile: &Tile) {
    match tile.columns / I::LANES {
        1 => sum::<I, 1>(tile),
        3 if I::VECTORS > 2 => sum::<I, 3>(tile),
        4 if I::VECTORS > 2 => sum::<I, 4>(tile),
        _ => sum::<I, 2>(tile),
    }
}

#[inline(always)]
#[allow(clippy::needless_range_loop, reason = "constant indices keep the sums in registers")]
unsafe fn sum<I: Isa, const V: usize>(tile: &Tile) {
    I::enter(
        #[inline(always)]
        move || {
            let Tile { left, result, upcoming, .. } = *tile;
            let right = Rows { stride: V * I::LANES, ..tile.right };
            let mut sums = [[I::splat(0.0); V]; ROWS];
            for addend in tile.addends.iter().flatten() {
                for row in 0..ROWS {
                    for vector in 0..V {
                        let term = I::load(addend.at(row, vector * I::LANES), I::LANES);
                        sums[row][vector] = I::add(sums[row][vector], term);
                    }
                }
            }
            for word in 0..tile.words {
                prefetch(upcoming.at(word, 0));
                for half in 0..2 {
                    for row in 0..ROWS {
                        let factor = I::halves(I::splat(*left.at(row, word)))[half];
                        for vector in 0..V {
                            let other = I::load(right.at(2 * word + half, vector * I::LANES), I::LANES);
                            sums[row][vector] = I::multiply_add(factor, other, sums[row][vector]);
                        }
                    }
                }
            }
            for row in 0..ROWS {
                for vector in 0..V {
                    I::store(result.at(row, vector * I::LANES).cast_mut(), I::LANES, sums[row][vector]);
                }
            }
        },
    );
}
