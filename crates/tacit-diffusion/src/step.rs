//! One step of sampling along a flow. The equations are those of appendix B of "Beyond Mode Elicitation:
//! Diversity-Preserving Reinforcement Learning via Latent Diffusion Reasoner".

use std::f64::consts::{FRAC_PI_2, TAU};

use burn::prelude::*;

/// The sampler of a flow: deterministic or stochastic.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Sampler {
    /// Euler's step, without noise.
    Ode,
    /// Equation 14: the SDE with the flow's marginals, at this noise level `a`.
    Sde(f64),
    /// Equation 22, coefficient-preserving sampling. Its `η` runs from 0, the ODE, to 1, all noise drawn anew.
    Cps(f64),
}

impl Sampler {
    /// The step from time `t` down to `next`. One that ends at 0 adds no noise.
    ///
    /// # Panics
    /// Unless `0 <= next < t <= 1`.
    pub fn step(self, t: f64, next: f64) -> Transition {
        assert!(0.0 <= next && next < t && t <= 1.0, "a step goes down in time");
        match self {
            Self::Sde(level) if next > 0.0 => {
                // Equation 15 is infinite at t = 1, so there its denominator is taken at the step's end.
                let variance = level * level * t / (1.0 - if t < 1.0 { t } else { next });
                let pull = variance / (2.0 * t) * (next - t);
                Transition {
                    on_sample: 1.0 + pull,
                    on_velocity: next - t + pull * (1.0 - t),
                    spread: (variance * (t - next)).sqrt(),
                }
            }
            Self::Cps(eta) => {
                // The predicted data is x - t v, and the predicted noise x + (1 - t) v.
                let (fresh, kept) = (eta * FRAC_PI_2).sin_cos();
                Transition {
                    on_sample: 1.0 - next + next * kept,
                    on_velocity: next * kept * (1.0 - t) - (1.0 - next) * t,
                    spread: next * fresh,
                }
            }
            _ => Transition { on_sample: 1.0, on_velocity: next - t, spread: 0.0 },
        }
    }
}

/// A Gaussian step, whose mean is linear in the sample and the predicted velocity.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Transition {
    /// The sample's coefficient in the mean.
    pub on_sample: f64,
    /// The velocity's coefficient in the mean.
    pub on_velocity: f64,
    /// The standard deviation of the noise that is added.
    #[doc(alias = "std")]
    pub spread: f64,
}

impl Transition {
    /// The mean of the next sample, `[n, channels]`.
    pub fn mean(&self, sample: Tensor<2>, velocity: Tensor<2>) -> Tensor<2> {
        sample * self.on_sample + velocity * self.on_velocity
    }

    /// The next sample, for standard normal `noise`.
    pub fn draw(&self, mean: Tensor<2>, noise: Tensor<2>) -> Tensor<2> {
        mean + noise * self.spread
    }

    /// Equation 23, summed over channels: each row's log-density `[n]`. `None` for a step without noise.
    pub fn log_probability(&self, next: Tensor<2>, mean: Tensor<2>) -> Option<Tensor<1>> {
        let variance = Some(self.spread * self.spread).filter(|&variance| variance > 0.0)?;
        let each = (next - mean).square() / (-2.0 * variance) - 0.5 * (TAU * variance).ln();
        Some(each.sum_dim(1).squeeze_dim(1))
    }
}
