//! The learned noise of a transition: equations 6, 7 and 9.

use burn::prelude::*;
use tacit_backbone::{Linear, Precision};
use tacit_core::Streams;
use tacit_ops::{gaussian_kl, softplus, swiglu};

use crate::Guidance;

/// `σ = softplus(· - SHIFT) + FLOOR`: a third of a state's magnitude at first, and never 0.
const SHIFT: f64 = 1.0;
const FLOOR: f64 = 0.02;

/// A diagonal Gaussian for each slot, `[batch, slots, width]`. An ablation lacks one of its parts.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Noise {
    /// `μ`.
    pub mean: Option<Tensor<3>>,
    /// `σ`, the standard deviation.
    pub spread: Option<Tensor<3>>,
}

impl Noise {
    /// `μ + σ ξ`, for standard normal noise `ξ`.
    pub fn sample(&self, noise: Tensor<3>) -> Tensor<3> {
        let scaled = self.spread.clone().map(|spread| spread * noise.clone());
        self.mean.clone().into_iter().chain(scaled).reduce(|sum, part| sum + part).unwrap_or_else(|| noise.zeros_like())
    }

    /// `KL(self ‖ prior)` summed over everything, `[1]`. The prior gets the fraction `balance` of its gradient.
    pub fn divergence_from(&self, prior: &Self, balance: f64) -> Tensor<1> {
        let whole = |Self { mean, spread }: &Self| {
            let like = mean.as_ref().or(spread.as_ref()).expect("a head has a mean or a standard deviation");
            [mean.clone().unwrap_or_else(|| like.zeros_like()), spread.clone().unwrap_or_else(|| like.ones_like())]
        };
        gaussian_kl(whole(self), whole(prior), balance as f32).sum()
    }
}

/// A SwiGLU MLP from states to a [`Noise`]. Its output weights start at 0, so prior and posterior start equal.
#[derive(Module, Debug)]
pub struct NoiseHead {
    gate: Linear,
    up: Linear,
    mean: Option<Linear>,
    spread: Option<Linear>,
}

impl NoiseHead {
    /// A head for states of hidden size `width`; `None` for [`Guidance::None`].
    pub fn new(guidance: Guidance, width: usize, streams: Streams, device: &Device) -> Option<Self> {
        let layer = |name, std: f64| Linear::new([width; 2], std == 0.0, std, streams.named(name), device);
        (guidance != Guidance::None).then(|| Self {
            gate: layer("gate", (width as f64).powf(-0.5)),
            up: layer("up", (width as f64).powf(-0.5)),
            mean: (guidance != Guidance::ZeroMean).then(|| layer("mean", 0.0)),
            spread: (guidance != Guidance::ZeroVariance).then(|| layer("spread", 0.0)),
        })
    }

    /// Takes `[batch, slots, width]`. Always in f32: a KL takes small differences of these.
    pub fn forward(&self, x: Tensor<3>) -> Noise {
        let apply = |layer: &Linear, x: &Tensor<3>| layer.forward(x.clone(), None, Precision::F32);
        let inner = swiglu(apply(&self.gate, &x), apply(&self.up, &x));
        Noise {
            mean: self.mean.as_ref().map(|layer| apply(layer, &inner)),
            spread: self.spread.as_ref().map(|layer| softplus(apply(layer, &inner) - SHIFT) + FLOOR),
        }
    }
}
