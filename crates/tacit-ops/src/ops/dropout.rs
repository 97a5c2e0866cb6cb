use burn::prelude::*;

use super::noise::{bits, bits_on, halves};
use crate::Ragged;
use crate::cpu::threads::each_row;
use crate::cpu::{Buffer, Tape, fuses};

/// One dropout mask. Whether an element is dropped depends only on the seed, its row of the batch and its index in that
/// row. So it is the same on every device, with any padding, and the backward pass needs no stored mask.
#[derive(Clone, Copy, Debug)]
pub struct Dropout {
    threshold: u32,
    scale: f32,
    keys: [u32; 2],
    first_row: usize,
}

impl Dropout {
    /// Drops each element with probability `rate` and scales up the rest.
    ///
    /// # Panics
    /// If `rate` is outside `[0, 1)`.
    pub fn new(rate: f64, seed: u64) -> Self {
        assert!((0.0..1.0).contains(&rate), "a dropout rate of {rate}");
        Self {
            threshold: (rate * 2f64.powi(24)) as u32,
            scale: (1.0 / (1.0 - rate)) as f32,
            keys: halves(seed),
            first_row: 0,
        }
    }

    /// This mask for a shard of a batch that starts at `first_row`.
    pub fn starting_at(self, first_row: usize) -> Self {
        Self { first_row, ..self }
    }

    /// The keys of one line of a row of the batch.
    #[inline(always)]
    pub(super) fn line(self, row: usize, line: usize) -> [u32; 2] {
        let row = (self.first_row + row) as u32;
        [self.keys[0] ^ bits(row, self.keys), bits(line as u32, [self.keys[1], row]) << 8 ^ self.keys[1]]
    }

    /// The keys of `count` lines, which are those of `rows`, or else `per_row` to a row.
    fn lines(self, count: usize, per_row: usize, rows: Option<&Ragged>) -> Vec<[u32; 2]> {
        match rows {
            Some(rows) => rows.places(count).into_iter().map(|[row, line]| self.line(row, line)).collect(),
            None => (0..count).map(|line| self.line(line / per_row, line % per_row)).collect(),
        }
    }

    /// Multiplies `values`, the elements of a line from index `first` on, by their factors.
    #[inline(always)]
    pub(super) fn apply(self, line: [u32; 2], first: usize, values: &mut [f32]) {
        for (offset, value) in values.iter_mut().enumerate() {
            let draw = bits((first as u32).wrapping_add(offset as u32), line);
            *value *= if draw < self.threshold { 0.0 } else { self.scale };
        }
    }

    /// The factors `[lines, indices]`, drawn on the device.
    pub(super) fn factors(
        self,
        lines: &[[u32; 2]],
        indices: impl Iterator<Item = usize>,
        device: &Device,
    ) -> Tensor<2> {
        bits_on(device, indices.map(|index| index as u32), lines).greater_equal_elem(self.threshold as i32).float()
            * self.scale
    }
}

/// `dropout(x) + residual`, for `x` `[batch, .., width]`.
pub fn dropout<const D: usize>(x: Tensor<D>, draw: Dropout, residual: Option<Tensor<D>>) -> Tensor<D> {
    ragged_dropout(x, None, draw, residual)
}

/// As [`dropout`], for the `rows` of a packed `x`. It drops what it would drop if they were padded.
pub fn ragged_dropout<const D: usize>(
    x: Tensor<D>,
    rows: Option<&Ragged>,
    draw: Dropout,
    residual: Option<Tensor<D>>,
) -> Tensor<D> {
    assert!(residual.iter().all(|residual| residual.dims() == x.dims()));
    let width = x.dims()[D - 1];
    let count = x.shape().num_elements() / width;
    let lines = draw.lines(count, if D == 1 { 1 } else { count / x.dims()[0] }, rows);
    if !fuses(&x) {
        let factors = draw.factors(&lines, 0..width, &x.device()).reshape(x.dims()).cast(x.dtype());
        return residual.into_iter().fold(x * factors, |y, residual| y + residual);
    }
    let mut tape = Tape::default();
    let (x, x_operand) = tape.input(x);
    let (residual, residual_operand) = tape.optional(residual);
    tape.finish(drop_rows(x, &lines, draw, residual.as_deref()), move |dy, gradients| {
        if let Some(operand) = residual_operand {
            gradients.add(operand, dy.clone());
        }
        if let Some(operand) = x_operand {
            gradients.add(operand, drop_rows(dy, &lines, draw, None));
        }
    })
}

fn drop_rows(mut values: Buffer, lines: &[[u32; 2]], draw: Dropout, residual: Option<&[f32]>) -> Buffer {
    let width = values.width();
    each_row(
        &mut values,
        width,
        #[inline(always)]
        |line, values| {
            draw.apply(lines[line], 0, values);
            if let Some(residual) = residual {
                crate::cpu::math::add_to(values, &residual[line * width..]);
            }
        },
    );
    values
}
