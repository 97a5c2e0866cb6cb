//! Weights in int8 with a scale for each output, and products with them.
//!
//! The other factor is rounded to int16, which is finer than bf16, and the two are multiplied as integers. So a result
//! is the same on every processor, on any number of threads, and whatever the other rows are.

mod lanes;
mod product;
mod rounded;
#[cfg(test)]
mod tests;

use std::ops::Range;

pub use lanes::PANEL;
use lanes::{Instructions, PAIR};
use rayon::prelude::*;
use rounded::{Rounded, largest, nearest};

use super::gemm::{Matrix, MatrixMut};
use super::vectorised;

/// Outputs that are transposed at once for the backward pass, which bounds its extra memory.
const TRANSPOSED: usize = 2048;

/// `[outputs, inputs]`, stored as the product reads it: `[outputs / 16, inputs / 2, 16, 2]`.
pub struct Int8Matrix {
    pub dims: [usize; 2],
    /// Both dimensions are padded to whole panels with zeros.
    values: Vec<i8>,
    scales: Vec<f32>,
}

impl Int8Matrix {
    pub fn zeros(dims: [usize; 2]) -> Self {
        let [outputs, inputs] = dims.map(|size| size.next_multiple_of(PANEL));
        Self { dims, values: vec![0; outputs * inputs], scales: vec![0.0; outputs] }
    }

    fn panel_bytes(&self) -> usize {
        PANEL * self.dims[1].next_multiple_of(PANEL)
    }

    /// Rounds `rows` into the outputs from `first` on, which begins a panel.
    pub fn fill(&mut self, first: usize, rows: &[f32]) {
        let inputs = self.dims[1];
        let bytes = self.panel_bytes();
        assert!(first.is_multiple_of(PANEL) && first * inputs + rows.len() <= self.dims[0] * inputs);
        let panels = self.values[first / PANEL * bytes..].par_chunks_mut(bytes);
        let work = (panels, self.scales[first..].par_chunks_mut(PANEL), rows.par_chunks(PANEL * inputs));
        work.into_par_iter().for_each(|(panel, scales, rows)| {
            let mut line = vec![0; inputs.next_multiple_of(2)];
            for (lane, (row, scale)) in rows.chunks_exact(inputs).zip(scales).enumerate() {
                vectorised!({
                    let factor;
                    (*scale, factor) = largest(row, i8::MAX.into());
                    line.iter_mut().zip(row).for_each(|(rounded, value)| *rounded = nearest(value * factor) as i8);
                });
                for (pair, values) in panel.as_chunks_mut::<PAIR>().0.iter_mut().zip(line.as_chunks::<2>().0) {
                    pair[2 * lane..][..2].copy_from_slice(values);
                }
            }
        });
    }

    /// Writes one output's weights as f32.
    pub fn widen_row(&self, output: usize, row: &mut [f32]) {
        assert!(output < self.dims[0]);
        let panel = &self.values[output / PANEL * self.panel_bytes() + 2 * (output % PANEL)..];
        for (input, value) in row.iter_mut().enumerate() {
            *value = f32::from(panel[input / 2 * PAIR + input % 2]) * self.scales[output];
        }
    }

    /// `result = x · selfᵀ + addends`. With `accumulate`, what `result` holds is added too.
    pub fn forward(&self, x: Matrix<'_>, addends: [Option<Matrix<'_>>; 2], result: MatrixMut<'_>, accumulate: bool) {
        product::multiply(Instructions::best(), &Rounded::new(x, None), self, addends, &result, accumulate);
    }

    /// `result = dy · self`. With `accumulate`, what `result` holds is added too.
    pub fn backward(&self, dy: Matrix<'_>, result: MatrixMut<'_>, accumulate: bool) {
        for first in (0..self.dims[0]).step_by(TRANSPOSED) {
            let outputs = first..self.dims[0].min(first + TRANSPOSED);
            // The outputs are summed over now, so their scales go into the other factor.
            let dy = Rounded::new(dy.columns(outputs.clone()), Some(&self.scales[outputs.clone()]));
            let weights = self.transposed(outputs);
            product::multiply(Instructions::best(), &dy, &weights, [None; 2], &result, accumulate || first > 0);
        }
    }

    /// The integers of some outputs, transposed and with scales of 1.
    fn transposed(&self, outputs: Range<usize>) -> Self {
        const SQUARE: usize = PANEL * PANEL;
        let mut other = Self::zeros([self.dims[1], outputs.len()]);
        other.scales.fill(1.0);
        let bytes = other.panel_bytes();
        other.values.par_chunks_mut(bytes).enumerate().for_each(|(across, panel)| {
            vectorised!(for (down, square) in panel.as_chunks_mut::<SQUARE>().0.iter_mut().enumerate() {
                let source = &self.values[(outputs.start / PANEL + down) * self.panel_bytes() + across * SQUARE..];
                transpose_square(source.first_chunk().expect("panels are whole squares"), square);
            })
        });
        other
    }
}

/// Four bytes hold two inputs of two outputs. So these cells are transposed, and then each within itself.
#[inline(always)]
fn transpose_square(from: &[i8; 256], to: &mut [i8; 256]) {
    let from = from.as_chunks::<4>().0;
    for (index, cell) in to.as_chunks_mut::<4>().0.iter_mut().enumerate() {
        let [a, b, c, d] = from[index % 8 * 8 + index / 8];
        *cell = [a, c, b, d];
    }
}
