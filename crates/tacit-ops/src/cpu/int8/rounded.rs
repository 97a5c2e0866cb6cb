//! The f32 factor of an integer product.

use rayon::prelude::*;

use super::lanes::PANEL;
use crate::cpu::gemm::Matrix;
use crate::cpu::threads::rows_per_chunk;
use crate::cpu::vectorised;

/// Elements that share a scale. The sum of this many products of an i8 and an i16 just fits an i32.
pub const BLOCK: usize = 512;

/// Rows in int16, each padded with zeros to `stride`, with a scale for each block of a row.
pub struct Rounded {
    pub rows: usize,
    pub stride: usize,
    pub values: Vec<i16>,
    pub scales: Vec<f32>,
}

impl Rounded {
    /// `x`, with each column first multiplied by its item of `factors`.
    pub fn new(x: Matrix<'_>, factors: Option<&[f32]>) -> Self {
        let [rows, columns] = x.dims();
        let stride = columns.next_multiple_of(PANEL);
        let blocks = stride.div_ceil(BLOCK);
        let mut values = vec![0; rows * stride];
        let mut scales = vec![0.0; rows * blocks];
        let lines = values.par_chunks_mut(stride).zip(scales.par_chunks_mut(blocks));
        lines.enumerate().with_min_len(rows_per_chunk(stride)).for_each(|(row, (values, scales))| {
            let mut scaled = [0.0; BLOCK];
            let parts = x.row(row).chunks(BLOCK).zip(values.chunks_mut(BLOCK)).zip(scales);
            vectorised!(for (block, ((mut source, values), scale)) in parts.enumerate() {
                if let Some(factors) = factors {
                    for ((scaled, value), factor) in scaled.iter_mut().zip(source).zip(&factors[block * BLOCK..]) {
                        *scaled = value * factor;
                    }
                    source = &scaled[..source.len()];
                }
                let factor;
                (*scale, factor) = largest(source, i16::MAX.into());
                for (rounded, value) in values.iter_mut().zip(source) {
                    *rounded = nearest(value * factor);
                }
            });
        });
        Self { rows, stride, values, scales }
    }
}

/// The scale at which the largest of `values` is `most`, and its inverse. A NaN among them makes the scale NaN.
#[inline(always)]
pub fn largest(values: &[f32], most: f32) -> (f32, f32) {
    let mut bits = 0;
    for value in values {
        bits = bits.max(value.abs().to_bits());
    }
    let largest = f32::from_bits(bits);
    if largest < 1e-30 { (0.0, 0.0) } else { (largest / most, most / largest) }
}

#[inline(always)]
pub fn nearest(value: f32) -> i16 {
    // Adding 1.5 * 2^23 leaves the nearest integer in the low bits.
    (value + 12_582_912.0).to_bits() as i16
}
