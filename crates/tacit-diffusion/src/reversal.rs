use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_core::Result;

use crate::{Schedule, flow};

/// A sampler for the reverse process of variance-preserving diffusion, in equal time steps.
#[doc(alias("sampler", "scheduler"))]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reversal {
    /// DDIM: first order, deterministic.
    Ddim,
    /// Ancestral sampling, with the posterior's variance.
    Ddpm,
    /// DPM-Solver++(2M): second order, deterministic.
    DpmSolver,
    /// DPM-Solver++(2M) SDE.
    DpmSolverSde,
}

impl Reversal {
    /// Samples data from noise. `noise(k)` is the k-th standard normal draw `[n, channels]`, and `denoise(z, t)` the
    /// predicted data, which is called `steps` times. The last prediction is the sample.
    pub fn sample(
        self,
        schedule: Schedule,
        steps: usize,
        noise: impl Fn(u64) -> Tensor<2>,
        mut denoise: impl FnMut(Tensor<2>, f64) -> Result<Tensor<2>>,
    ) -> Result<Tensor<2>> {
        let mut z = noise(0);
        let mut before: Option<(Tensor<2>, f64)> = None;
        for ((time, next), draw) in flow::intervals(steps).zip(1..) {
            let mut data = denoise(z.clone(), time)?;
            if next == 0.0 {
                return Ok(data);
            }
            let from = schedule.level(time);
            let to = schedule.level(next);
            let length = to.log_snr - from.log_snr;
            if matches!(self, Self::DpmSolver | Self::DpmSolverSde)
                && let Some((earlier, earlier_length)) = before.replace((data.clone(), length))
            {
                data = data.clone() + (data - earlier) * (length / (2.0 * earlier_length));
            }
            z = if matches!(self, Self::Ddpm | Self::DpmSolverSde) {
                let forgotten = -(-length).exp_m1();
                z * (to.noise / from.noise * (-length / 2.0).exp())
                    + data * (to.signal * forgotten)
                    + noise(draw) * (to.noise * forgotten.sqrt())
            } else {
                let [kept, added] = from.toward(to);
                z * kept + data * added
            };
        }
        Ok(z)
    }
}
