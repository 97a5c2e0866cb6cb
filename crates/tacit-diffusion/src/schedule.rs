//! Variance-preserving diffusion: `z = α data + σ noise`, with `α² + σ² = 1` and the log-SNR `λ = log(α² / σ²)`.

use std::f64::consts::{FRAC_PI_2, PI};

use burn::prelude::*;

use crate::column;

/// Times stay this far from 0 and 1, where `λ` is infinite.
const MARGIN: f64 = 1e-4;

/// The noise schedule: `λ = -warp · log(shift · tan(π t / 2))`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Schedule {
    warp: f64,
    shift: f64,
}

impl Schedule {
    /// `α = cos(π t / 2)`.
    pub const COSINE: Self = Self { warp: 2.0, shift: 1.0 };

    /// The cosine schedule with `shift` times the ratio of noise to signal.
    pub fn shifted(shift: f64) -> Self {
        Self { shift, ..Self::COSINE }
    }

    /// A schedule that, with a `warp` above 2, spends more time near both ends.
    pub fn warped(warp: f64) -> Self {
        Self { warp, ..Self::COSINE }
    }

    /// The noise level at a time.
    pub fn level(self, time: f64) -> Level {
        let time = time.clamp(MARGIN, 1.0 - MARGIN);
        let log_snr = -self.warp * (self.shift * (FRAC_PI_2 * time).tan()).ln();
        let [signal, noise] = [-log_snr, log_snr].map(|exponent| (1.0 + exponent.exp()).powf(-0.5));
        Level { signal, noise, log_snr, speed: self.warp * PI / (PI * time).sin() }
    }

    /// The noise level at each row's time.
    pub fn levels(self, times: &[f64]) -> Levels {
        Levels(times.iter().map(|&time| self.level(time)).collect())
    }

    /// The time that has this log-SNR.
    pub fn time_of(self, log_snr: f64) -> f64 {
        ((-log_snr / self.warp).exp() / self.shift).atan() / FRAC_PI_2
    }
}

/// A noise level: one point of a [`Schedule`].
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Level {
    /// `α`.
    #[doc(alias = "alpha")]
    pub signal: f64,
    /// `σ`.
    #[doc(alias = "sigma")]
    pub noise: f64,
    /// `λ`.
    pub log_snr: f64,
    /// `-dλ/dt`.
    pub speed: f64,
}

impl Level {
    /// The time at which the cosine schedule has this noise. A network that reads it suits any schedule.
    pub fn angle(self) -> f64 {
        self.noise.atan2(self.signal) / FRAC_PI_2
    }

    /// The coefficients of `z` and of the predicted data in a deterministic DDIM step to another level.
    pub fn toward(self, next: Self) -> [f64; 2] {
        [next.noise / self.noise, next.signal - self.signal * next.noise / self.noise]
    }
}

/// How much each noise level counts in the loss.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Weighting {
    /// As in the variational bound: `½ ∫ ‖ε - ε̂‖² dλ`.
    Bound,
    /// The bound's, times `sigmoid(bias - λ)`, which discounts low noise.
    Sigmoid(f64),
    /// The squared error of `v`, with equal weight at all times.
    Uniform,
}

impl Weighting {
    /// The weight of the squared error of `v`, where times are drawn uniformly.
    pub fn of(self, level: Level) -> f64 {
        let bound = 0.5 * level.speed * level.signal.powi(2);
        match self {
            Self::Bound => bound,
            Self::Sigmoid(bias) => bound / (1.0 + (level.log_snr - bias).exp()),
            Self::Uniform => 1.0,
        }
    }
}

/// A noise level for each row of `[n, channels]` tensors.
#[derive(Clone, Debug)]
pub struct Levels(Vec<Level>);

impl Levels {
    /// Each one's [`Level::angle`].
    pub fn angles(&self) -> Vec<f64> {
        self.0.iter().map(|level| level.angle()).collect()
    }

    /// `a · first + b · second`, with each row's `[a, b]` from its index and level.
    pub fn mix(&self, first: Tensor<2>, second: Tensor<2>, factors: impl Fn(usize, Level) -> [f64; 2]) -> Tensor<2> {
        let (a, b): (Vec<_>, Vec<_>) =
            self.0.iter().enumerate().map(|(row, &level)| factors(row, level).into()).unzip();
        let device = first.device().without_autodiff();
        first * column(&a, &device) + second * column(&b, &device)
    }

    /// The noisy sample `z`.
    #[doc(alias = "add_noise")]
    pub fn noised(&self, data: Tensor<2>, noise: Tensor<2>) -> Tensor<2> {
        self.mix(data, noise, |_, level| [level.signal, level.noise])
    }

    /// The data that a prediction of `v = α noise - σ data` stands for.
    pub fn data_of(&self, noisy: Tensor<2>, v: Tensor<2>) -> Tensor<2> {
        self.mix(noisy, v, |_, level| [level.signal, -level.noise])
    }

    /// Each row's weighted squared error `[n]` of a predicted `v`, as a mean over channels.
    pub fn losses(&self, v: Tensor<2>, data: Tensor<2>, noise: Tensor<2>, weighting: Weighting) -> Tensor<1> {
        let weights = column(&self.0.iter().map(|&level| weighting.of(level)).collect::<Vec<_>>(), &data.device());
        let target = self.mix(noise, data, |_, level| [level.signal, -level.noise]);
        ((v - target).square().mean_dim(1) * weights).squeeze_dim(1)
    }
}
