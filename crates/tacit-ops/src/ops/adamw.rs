use burn::prelude::*;
use rayon::prelude::*;

use crate::cpu::math::dot;
use crate::cpu::threads::CHUNK;
use crate::cpu::{Buffer, fuses, vectorised};

/// The sum of the squares of `x`, as `[1]`. Not differentiable.
pub fn squared_norm(x: Tensor<1>) -> Tensor<1> {
    if !fuses(&x) {
        return x.without_autodiff().square().sum();
    }
    let x = Buffer::of(x);
    let parts: Vec<f64> = x.par_chunks(CHUNK).map(|chunk| vectorised!(dot(chunk, chunk)).into()).collect();
    Buffer::from_vec(vec![parts.iter().sum::<f64>() as f32], [1]).into_tensor()
}

/// The optimiser state of one flattened parameter.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Moments {
    /// The moving average of the gradient.
    #[doc(alias = "exp_avg")]
    pub first: Tensor<1>,
    /// The moving average of its square.
    #[doc(alias = "exp_avg_sq")]
    pub second: Tensor<1>,
    /// The moving average of the weights, if one is kept.
    #[doc(alias = "ema")]
    pub average: Option<Tensor<1>>,
}

impl Moments {
    /// Moments with these values; zeros start a run.
    pub fn new(first: Tensor<1>, second: Tensor<1>, average: Option<Tensor<1>>) -> Self {
        Self { first, second, average }
    }
}

/// One AdamW update as PyTorch defines it, with gradient scaling and weight averaging in one pass.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct AdamW {
    /// The number of this update, from 1.
    pub step: u64,
    /// The learning rate.
    pub learning_rate: f64,
    /// The decays of the two moments. Default `[0.9, 0.999]`.
    pub betas: [f64; 2],
    /// Added to the denominator. Default `1e-8`.
    pub epsilon: f64,
    /// Decoupled weight decay. Default 0.
    pub weight_decay: f64,
    /// Multiplies the gradient first: the clipping factor. Default 1.
    pub gradient_scale: f64,
    /// The decay of the weights' moving average (EMA). Default 0.
    pub average_decay: f64,
}

impl AdamW {
    /// Update number `step`, with the defaults.
    pub fn new(step: u64, learning_rate: f64) -> Self {
        let betas = [0.9, 0.999];
        let epsilon = 1e-8;
        Self { step, learning_rate, betas, epsilon, weight_decay: 0.0, gradient_scale: 1.0, average_decay: 0.0 }
    }

    /// The new weights and moments. All tensors are flat, of one length, and outside autodiff.
    /// On the CPU, those that nothing else holds are updated in place.
    pub fn update(&self, weights: Tensor<1>, gradient: Tensor<1>, moments: Moments) -> (Tensor<1>, Moments) {
        let others = [&gradient, &moments.first, &moments.second];
        assert!(others.into_iter().chain(&moments.average).all(|other| other.dims() == weights.dims()));
        let corrections = self.betas.map(|beta| 1.0 - beta.powf(self.step as f64));
        let [beta1, beta2] = self.betas.map(|beta| beta as f32);
        let [fresh1, fresh2] = self.betas.map(|beta| (1.0 - beta) as f32);
        let rate = (self.learning_rate * corrections[1].sqrt() / corrections[0]) as f32;
        let epsilon = (self.epsilon * corrections[1].sqrt()) as f32;
        let shrink = (1.0 - self.learning_rate * self.weight_decay) as f32;
        let scale = self.gradient_scale as f32;
        let pull = (1.0 - self.average_decay) as f32;
        if !fuses(&weights) {
            let gradient = gradient * scale;
            let first = moments.first * beta1 + gradient.clone() * fresh1;
            let second = moments.second * beta2 + gradient.square() * fresh2;
            let weights = weights * shrink - first.clone() * rate / (second.clone().sqrt() + epsilon);
            let average = moments.average.map(|old| (weights.clone() - old.clone()) * pull + old);
            return (weights, Moments { first, second, average });
        }

        let [mut weights, gradient, mut first, mut second] =
            [weights, gradient, moments.first, moments.second].map(Buffer::of);
        let mut average = moments.average.map(Buffer::of);
        let mut averages: Vec<&mut [f32]> = average.iter_mut().flat_map(|all| all.chunks_mut(CHUNK)).collect();
        averages.resize_with(weights.len().div_ceil(CHUNK), Default::default);
        let chunks = (
            weights.par_chunks_mut(CHUNK),
            gradient.par_chunks(CHUNK),
            first.par_chunks_mut(CHUNK),
            second.par_chunks_mut(CHUNK),
            averages,
        );
        chunks.into_par_iter().for_each(|(weights, gradient, first, second, average)| {
            // The moments of an unused row decay for ever, and subnormal numbers are slow.
            let flush = |value: f32| if value.abs() < 1e-30 { 0.0 } else { value };
            vectorised!({
                for (((weight, gradient), first), second) in weights.iter_mut().zip(gradient).zip(first).zip(second) {
                    let gradient = gradient * scale;
                    *first = flush(first.mul_add(beta1, gradient * fresh1));
                    *second = flush(second.mul_add(beta2, gradient * gradient * fresh2));
                    *weight = weight.mul_add(shrink, -rate * *first / (second.sqrt() + epsilon));
                }
                for (average, weight) in average.iter_mut().zip(&*weights) {
                    *average = (weight - *average).mul_add(pull, *average);
                }
            });
        });
        let average = average.map(Buffer::into_tensor);
        (weights.into_tensor(), Moments { first: first.into_tensor(), second: second.into_tensor(), average })
    }
}
