use burn::prelude::*;
use rayon::prelude::*;

use crate::cpu::math::{dot, sum};
use crate::cpu::threads::{add_up, each_row, rows_per_partial_sum};
use crate::cpu::{Buffer, Tape, fuses, vectorised};

/// Layer normalisation over the last dimension.
pub fn layer_norm<const D: usize>(x: Tensor<D>, weight: Tensor<1>, bias: Option<Tensor<1>>, epsilon: f32) -> Tensor<D> {
    norm(x, weight, bias, Statistics { centred: true, epsilon })
}

/// Root-mean-square normalisation over the last dimension.
pub fn rms_norm<const D: usize>(x: Tensor<D>, weight: Tensor<1>, epsilon: f32) -> Tensor<D> {
    norm(x, weight, None, Statistics { centred: false, epsilon })
}

#[derive(Clone, Copy)]
struct Statistics {
    centred: bool,
    epsilon: f32,
}

impl Statistics {
    /// Writes `x` less its mean into `centred`, and returns the factor that normalises that.
    #[inline(always)]
    fn centre(self, x: &[f32], centred: &mut [f32]) -> f32 {
        let share = 1.0 / x.len() as f32;
        let mean = if self.centred { sum(x) * share } else { 0.0 };
        for (centred, x) in centred.iter_mut().zip(x) {
            *centred = x - mean;
        }
        1.0 / (dot(centred, centred) * share + self.epsilon).sqrt()
    }
}

fn norm<const D: usize>(x: Tensor<D>, weight: Tensor<1>, bias: Option<Tensor<1>>, statistics: Statistics) -> Tensor<D> {
    let width = x.dims()[D - 1];
    assert!(bias.iter().chain([&weight]).all(|vector| vector.dims() == [width]));
    if !fuses(&x) {
        let x = if statistics.centred { x.clone() - x.mean_dim(D - 1) } else { x };
        let spread = (x.clone().square().mean_dim(D - 1) + statistics.epsilon).sqrt();
        return bias.into_iter().fold(x / spread * weight.unsqueeze(), |y, bias| y + bias.unsqueeze());
    }

    let mut tape = Tape::default();
    let (x, x_operand) = tape.input(x);
    let (weight, weight_operand) = tape.input(weight);
    let (bias, bias_operand) = tape.optional(bias);
    let bias = bias.unwrap_or_else(|| Buffer::zeros([width]));
    let y = forward(&x, &weight, &bias, statistics);

    tape.finish(y, move |mut dy, gradients| {
        let chunk = rows_per_partial_sum(width) * width;
        let parts = dy.par_chunks_mut(chunk).zip(x.par_chunks(chunk));
        let parts = parts.map(|(dy, x)| backward(dy, x, &weight, statistics));
        let mut d_weight = add_up(parts.collect(), 2 * width);
        let d_bias = d_weight.split_off(width);
        for (operand, gradient) in [(weight_operand, d_weight), (bias_operand, d_bias)] {
            if let Some(operand) = operand {
                gradients.add(operand, Buffer::from_vec(gradient, [width]));
            }
        }
        if let Some(operand) = x_operand {
            gradients.add(operand, dy);
        }
    })
}

fn forward(x: &Buffer, weights: &[f32], biases: &[f32], statistics: Statistics) -> Buffer {
    // SAFETY: `centre` writes every element of a row.
    let mut y = unsafe { Buffer::unfilled(x.shape()) };
    let rows = &**x;
    let width = weights.len();
    each_row(
        &mut y,
        width,
        #[inline(always)]
        |row, y| {
            let factor = statistics.centre(&rows[row * width..][..width], y);
            for ((y, weight), bias) in y.iter_mut().zip(weights).zip(biases) {
                *y = (*y * factor).mul_add(*weight, *bias);
            }
        },
    );
    y
}

/// Turns rows of `dy` into the input's gradient. Returns the weight's and the bias's, end to end.
fn backward(dy: &mut [f32], x: &[f32], weight: &[f32], statistics: Statistics) -> Vec<f32> {
    let width = weight.len();
    let mut sums = vec![0.0; 2 * width];
    let mut centred = vec![0.0; width];
    let (d_weight, d_bias) = sums.split_at_mut(width);
    vectorised!(for (dy, x) in dy.chunks_exact_mut(width).zip(x.chunks_exact(width)) {
        let factor = statistics.centre(x, &mut centred);
        for ((d_weight, dy), centred) in d_weight.iter_mut().zip(&*dy).zip(&centred) {
            *d_weight = dy.mul_add(centred * factor, *d_weight);
        }
        for ((d_bias, dy), weight) in d_bias.iter_mut().zip(&mut *dy).zip(weight) {
            *d_bias += *dy;
            *dy *= weight;
        }
        let mean = if statistics.centred { sum(dy) / width as f32 } else { 0.0 };
        let along = dot(dy, &centred) * factor * factor / width as f32;
        for (dy, centred) in dy.iter_mut().zip(&centred) {
            *dy = centred.mul_add(-along, *dy - mean) * factor;
        }
    });
    sums
}
