//! Appendix C.3: the student learns the average velocity of the teacher's ODE between two times.

use burn::prelude::*;
use tacit_core::Streams;
use tacit_diffusion::{Schedule, column};

use crate::DiladiffConfig;
use crate::prior::Denoiser;

/// Half the time step of the central difference.
const HALF_STEP: f64 = 5e-4;
/// Drawn times stay this far from 0 and 1.
const MARGIN: f64 = 2e-3;

/// Equation 15: `v - (t - r) du/dt`, for points `z` `[n, channels]` that move with `velocity` at `times`.
///
/// `average(z, times)` is the average velocity `u` from there to `ends`. Its derivative along the flow is a central
/// difference, so no gradient passes through it.
pub fn mean_flow_target(
    z: Tensor<2>,
    velocity: Tensor<2>,
    [times, ends]: [&[f64]; 2],
    average: impl Fn(Tensor<2>, &[f64]) -> Tensor<2>,
) -> Tensor<2> {
    let at = |offset: f64| {
        average(z.clone() + velocity.clone() * offset, &times.iter().map(|time| time + offset).collect::<Vec<_>>())
    };
    let factors: Vec<_> = times.iter().zip(ends).map(|(time, end)| (time - end) / (2.0 * HALF_STEP)).collect();
    velocity.clone() - (at(HALF_STEP) - at(-HALF_STEP)) * column(&factors, &z.device())
}

/// The average velocity of the step from `times` to `ends` that takes `data` for the clean latent. Where the two are
/// equal, it is equation 41.
pub(crate) fn average_velocity(
    schedule: Schedule,
    z: Tensor<2>,
    data: Tensor<2>,
    [times, ends]: [&[f64]; 2],
) -> Tensor<2> {
    schedule.levels(times).mix(z, data, |row, level| match times[row] - ends[row] {
        gap if gap.abs() < 1e-9 => [level.signal.powi(2), -level.signal].map(|factor| factor * level.speed / 2.0),
        gap => {
            let [kept, added] = level.toward(schedule.level(ends[row]));
            [(1.0 - kept) / gap, -added / gap]
        }
    })
}

impl DiladiffConfig {
    /// Lines 3 to 8 of algorithm 4: the start of a step, and its end.
    pub(crate) fn two_times(&self, draw: Streams) -> (f64, f64) {
        let logistic =
            |normal: f32| (1.0 / (1.0 + (-self.time_mean - f64::from(normal)).exp())).clamp(MARGIN, 1.0 - MARGIN);
        let drawn: Vec<_> = draw.named("times").normals().take(2).map(logistic).collect();
        match rand::RngExt::random_bool(&mut draw.named("equal").rng(), self.equal_times) {
            true => (drawn[0], drawn[0]),
            false => (drawn[0].max(drawn[1]), drawn[0].min(drawn[1])),
        }
    }

    /// Algorithm 4: the normalised squared error `[1]` of the student's average velocity, at a stage's `progress`.
    pub(crate) fn mean_flow_loss(
        &self,
        [teacher, student]: [&Denoiser; 2],
        latents: Tensor<2>,
        draws: &[Streams],
        progress: f64,
    ) -> Tensor<1> {
        let (times, ends): (Vec<_>, Vec<_>) = draws.iter().map(|&draw| self.two_times(draw)).unzip();
        let schedule = self.schedule();
        let teacher = teacher.valid();
        let frozen = student.valid();
        let z = schedule.levels(&times).noised(latents.clone(), self.noise(draws.iter().copied(), &latents.device()));
        let guess = teacher.first_guess(&z, &times, self.self_conditioning.ceil(), draws);
        let velocity =
            average_velocity(schedule, z.clone(), teacher.forward(z.clone(), &times, &times, guess), [&times, &times]);

        let earlier = frozen.first_guess(&z, &times, self.self_conditioning, draws);
        let data = student.forward(z.clone(), &times, &ends, earlier.clone());
        // Only the network's part of the tangent warms up, so that at first the target is the teacher's prediction.
        let still = data.clone().without_autodiff();
        let warmth = (progress / self.tangent_warm_up).min(1.0);
        let target = mean_flow_target(z.clone(), velocity, [&times, &ends], |z, times| {
            let moved = frozen.forward(z.clone(), times, &ends, earlier.clone());
            average_velocity(schedule, z, moved * warmth + still.clone() * (1.0 - warmth), [times, &ends])
        });
        let squares = (average_velocity(schedule, z, data, [&times, &ends]) - target).square().sum_dim(1); // [batch, 1]
        (squares.clone() / (squares.without_autodiff().sqrt() + self.norm_offset)).mean()
    }
}
