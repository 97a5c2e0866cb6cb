//! Copies blocks of the factors into the order in which the tile kernel reads them.
#![allow(unsafe_op_in_unsafe_fn, reason = "each function states one contract for its whole body")]

use super::element::Element;
use super::isa::Isa;
use super::matrix::Matrix;
use crate::cpu::prefetch;

/// Lays `source` `[depth, n]` out as panels of `width` columns, each `[words, width]`.
///
/// # Safety
/// The processor has `I`, `width` is a multiple of its lanes, and `to` has room for whole panels.
pub unsafe fn panels<I: Isa, E: Element>(source: Matrix<'_, E>, width: usize, to: *mut f32) {
    I::enter(
        #[inline(always)]
        move || match source.column_stride {
            1 => copy_panels::<I, E>(source, width, to),
            _ => transpose_panels::<I, E>(source, width, to),
        },
    );
}

#[inline(always)]
unsafe fn copy_panels<I: Isa, E: Element>(source: Matrix<'_, E>, width: usize, to: *mut f32) {
    const ROWS_AHEAD: usize = 8;
    let words = source.rows.div_ceil(I::DEPTH);
    for word in 0..words {
        let row = word * I::DEPTH;
        let mut panel = to.add(word * width);
        let mut offset = 0;
        for column in (0..source.columns).step_by(I::LANES) {
            if offset == width {
                panel = panel.add(words * width);
                offset = 0;
            }
            for half in 0..I::DEPTH {
                prefetch(source.at(row + ROWS_AHEAD + half, column));
            }
            let second = (row + 1 < source.rows).then_some(source.at(row + 1, column));
            let vector = I::words_across(source.at(row, column), second, source.columns - column);
            I::store(panel.add(offset), I::LANES, vector);
            offset += I::LANES;
        }
    }
}

#[inline(always)]
unsafe fn transpose_panels<I: Isa, E: Element>(source: Matrix<'_, E>, width: usize, to: *mut f32) {
    let words = source.rows.div_ceil(I::DEPTH);
    for column in (0..source.columns).step_by(I::LANES) {
        let panel = to.add(column / width * words * width + column % width);
        for word in (0..words).step_by(I::LANES) {
            let row = word * I::DEPTH;
            let mut square = [I::splat(0.0); 16];
            for (lane, vector) in square[..I::LANES].iter_mut().enumerate() {
                if column + lane < source.columns {
                    for half in 0..I::DEPTH {
                        prefetch(source.at(row + half * I::LANES, column + lane + I::LANES));
                    }
                    *vector = I::words_along(source.at(row, column + lane), source.rows - row);
                }
            }
            I::transpose(&mut square);
            for (lane, vector) in square[..I::LANES].iter().enumerate() {
                if word + lane < words {
                    I::store(panel.add((word + lane) * width), I::LANES, *vector);
                }
            }
        }
    }
}

/// Turns the contiguous rows of `source` into rows of words, `stride` apart.
///
/// # Safety
/// The processor has `I`, `stride` is a multiple of its lanes, and `to` has room for every row.
pub unsafe fn rows<I: Isa>(source: Matrix<'_>, stride: usize, to: *mut f32) {
    I::enter(
        #[inline(always)]
        move || {
            for row in 0..source.rows {
                for column in (0..source.columns).step_by(I::LANES * I::DEPTH) {
                    for half in 0..I::DEPTH {
                        prefetch(source.at(row + 2, column + half * I::LANES));
                    }
                    let vector = I::words_along(source.at(row, column), source.columns - column);
                    I::store(to.add(row * stride + column / I::DEPTH), I::LANES, vector);
                }
            }
        },
    );
}
