use burn::prelude::*;

use crate::cpu::threads::{CHUNK, each_row};
use crate::cpu::{Buffer, Tape, fuses};

/// One draw of dropout. Whether an element is dropped follows from the seed and its index alone,
/// so it is the same on every device, and the backward pass needs no stored mask.
#[derive(Clone, Copy, Debug)]
pub struct Dropout {
    threshold: u32,
    scale: f32,
    keys: [u32; 2],
}

impl Dropout {
    /// Drops each element with probability `rate` and scales up the rest.
    ///
    /// # Panics
    /// If `rate` is outside `[0, 1)`.
    pub fn new(rate: f64, seed: u64) -> Self {
        assert!((0.0..1.0).contains(&rate), "a dropout rate of {rate}");
        let threshold = (rate * 2f64.powi(32)) as u32;
        Self { threshold, scale: (1.0 / (1.0 - rate)) as f32, keys: [seed as u32, (seed >> 32) as u32] }
    }

    /// Multiplies `values`, the elements from index `first` on, by their factors.
    #[inline(always)]
    pub(super) fn apply(self, first: usize, values: &mut [f32]) {
        let mix = |bits: u32| (bits ^ (bits >> 16)).wrapping_mul(0x85eb_ca6b);
        for (offset, value) in values.iter_mut().enumerate() {
            let index = (first as u32).wrapping_add(offset as u32);
            let draw = mix(mix(mix(index ^ self.keys[0]) ^ self.keys[1]));
            *value *= if draw < self.threshold { 0.0 } else { self.scale };
        }
    }

    pub(super) fn factors<const D: usize>(self, dims: [usize; D], device: &Device) -> Tensor<D> {
        let mut factors = vec![1.0; dims.iter().product()];
        self.apply(0, &mut factors);
        Tensor::from_data(TensorData::new(factors, dims), device)
    }
}

/// `dropout(x) + residual`.
pub fn dropout<const D: usize>(x: Tensor<D>, draw: Dropout, residual: Option<Tensor<D>>) -> Tensor<D> {
    assert!(residual.iter().all(|residual| residual.dims() == x.dims()));
    if !fuses(&x) {
        let factors = draw.factors(x.dims(), &x.device()).cast(x.dtype());
        return residual.into_iter().fold(x * factors, |y, residual| y + residual);
    }
    let drop = move |mut values: Buffer, residual: Option<&[f32]>| {
        each_row(
            &mut values,
            CHUNK,
            #[inline(always)]
            |chunk, values| {
                draw.apply(chunk * CHUNK, values);
                if let Some(residual) = residual {
                    crate::cpu::math::add_to(values, &residual[chunk * CHUNK..]);
                }
            },
        );
        values
    };
    let mut tape = Tape::default();
    let (x, x_operand) = tape.input(x);
    let (residual, residual_operand) = tape.optional(residual);
    tape.finish(drop(x, residual.as_deref()), move |dy, gradients| {
        if let Some(operand) = residual_operand {
            gradients.add(operand, dy.clone());
        }
        if let Some(operand) = x_operand {
            gradients.add(operand, drop(dy, None));
        }
    })
}
