//! Sections 3.1 and 3.2: denoising a group of blocks, with noise in a window of steps and repulsion in all.

use burn::prelude::*;
use rand::RngExt;
use tacit_core::{Result, Streams, noise_rows};
use tacit_diffusion::{Sampler, Transition, flow};
use tacit_ops::gather_rows;

use crate::reasoner::Questions;
use crate::{LadiConfig, SamplerKind};

/// Keeps the bandwidth of identical blocks above 0. Their force is 0 all the same.
const MIN_BANDWIDTH: f64 = 1e-6;

/// `z_n - z_n'` for blocks `[groups * size, numbers]`: `[groups, size, size, numbers]`.
fn differences(blocks: Tensor<2>, size: usize) -> Tensor<4> {
    let [count, numbers] = blocks.dims();
    blocks.clone().reshape([count / size, size, 1, numbers]) - blocks.reshape([count / size, 1, size, numbers])
}

/// The distance of each pair within each group: `[groups, pairs]`.
pub(crate) fn pair_distances(blocks: Tensor<2>, size: usize) -> Tensor<2> {
    let groups = blocks.dims()[0] / size;
    let squares = differences(blocks, size).square().sum_dim(3);
    let pairs = (0..groups * size * size).filter(|index| index / size % size < index % size).collect::<Vec<_>>();
    gather_rows(squares, &pairs).sqrt().reshape([groups, pairs.len() / groups])
}

/// Equation 4 on groups of `size` blocks, `[groups * size, numbers]`; the force has that shape too.
///
/// It is the mean over the other blocks. The printed sum grows with the group and blows the blocks up.
///
/// # Panics
/// Unless `size` is at least 2 and divides the number of blocks.
pub fn repulsion(blocks: Tensor<2>, size: usize) -> Tensor<2> {
    let dims = blocks.dims();
    let pairs = size * (size - 1) / 2;
    assert!(size > 1 && dims[0].is_multiple_of(size), "whole groups of two or more");
    // Burn sorts on the CPU, so each distance is ranked by counting those that are no longer than it.
    let distances = pair_distances(blocks.clone(), size);
    let gaps = distances.clone().unsqueeze_dim::<3>(2) - distances.clone().unsqueeze_dim::<3>(1);
    let ranks = gaps.greater_equal_elem(0.0).float().sum_dim(2).squeeze_dim::<2>(2);
    let nth =
        |rank: usize| distances.clone().mask_fill(ranks.clone().lower_equal_elem(rank as f32), f32::MAX).min_dim(1);
    let median = (nth((pairs - 1) / 2) + nth(pairs / 2)) / 2.0;
    let bandwidth = median.clamp_min(MIN_BANDWIDTH).reshape([dims[0] / size, 1, 1, 1]);
    let differences = differences(blocks, size);
    let scaled = differences.clone().square().sum_dim(3) / (bandwidth.square() * 2.0); // d² / 2σ²
    let strength = (scaled.clone().neg() + 1.0) * scaled.neg().exp() * 2.0;
    (differences * strength).sum_dim(2).reshape(dims) / (size - 1) as f64
}

/// Equation 24, `-‖x - μ‖²` for each row, as a mean over its values: a sum would overflow the ratio.
pub fn closeness(next: Tensor<2>, mean: Tensor<2>) -> Tensor<1> {
    (next - mean).square().mean_dim(1).squeeze_dim::<1>(1).neg()
}

/// One stochastic denoising step as it was taken. The tensors have a row for each block.
pub struct Move {
    /// The number of the step.
    pub index: usize,
    pub from: Tensor<2>,
    /// What repulsion added to the mean.
    pub shift: Tensor<2>,
    pub to: Tensor<2>,
    /// Its score under the policy that took it, `[blocks, 1]`.
    pub score: Tensor<2>,
}

impl LadiConfig {
    /// The start and end of each denoising step. Regression is one step from a block of zeros.
    pub(crate) fn intervals(&self, steps: usize) -> Vec<(f64, f64)> {
        let shifted = |(t, next)| (flow::shifted(t, self.time_shift), flow::shifted(next, self.time_shift));
        flow::intervals(if self.regression { 1 } else { steps }).map(shifted).collect()
    }

    /// The blocks at time 1.
    pub(crate) fn starting_noise(&self, rows: impl Iterator<Item = Streams>, device: &Device) -> Tensor<2> {
        noise_rows(rows, self.block_size(), device) * f64::from(!self.regression)
    }

    /// Step `index` of a rollout, where it is in the window: its time, and its transition.
    pub(crate) fn noisy_step(&self, index: usize) -> (f64, Transition) {
        let (t, next) = self.intervals(self.rollout_steps)[index];
        let mut transition = self.noisy_sampler().step(t, next);
        if self.regression {
            transition.spread = self.regression_noise;
        }
        (t, transition)
    }

    /// The log-probability that goes into the ratio: `[blocks]`.
    pub(crate) fn score(&self, transition: &Transition, to: Tensor<2>, mean: Tensor<2>) -> Tensor<1> {
        let density = (self.sampler == SamplerKind::Sde).then(|| transition.log_probability(to.clone(), mean.clone()));
        density.flatten().map_or_else(|| closeness(to, mean), |density| density / self.block_size() as f64)
    }

    /// Denoises one block for each of `questions`, which stand in groups of `latents`.
    pub(crate) fn explore(
        &self,
        questions: &Questions<'_>,
        count: usize,
        streams: Streams,
        device: &Device,
    ) -> Result<(Tensor<2>, Vec<Move>)> {
        let rows = |streams: Streams| (0..count).map(move |row| streams.repeated(self.latents).row(row));
        let latest = self.window_range.min(self.rollout_steps - 1) - self.window;
        let first = if self.regression { 0 } else { streams.named("window").rng().random_range(0..=latest) };
        let mut blocks = self.starting_noise(rows(streams.named("start")), device);
        let mut moves = Vec::new();
        for (index, (t, next)) in self.intervals(self.rollout_steps).into_iter().enumerate() {
            let velocity = questions.velocity(blocks.clone(), &[t], None)?;
            // Equation 5, scaled by the step so that more steps do not push harder.
            let shift = match self.repulsion * t * (t - next) {
                0.0 => blocks.zeros_like(),
                strength => repulsion(blocks.clone(), self.latents) * strength,
            };
            if !(first..first + self.window).contains(&index) {
                blocks = Sampler::Ode.step(t, next).mean(blocks, velocity) + shift;
                continue;
            }
            let (_, transition) = self.noisy_step(index);
            let mean = transition.mean(blocks.clone(), velocity) + shift.clone();
            let noise = noise_rows(rows(streams.at(index as u64)), self.block_size(), device);
            let to = transition.draw(mean.clone(), noise);
            let score = self.score(&transition, to.clone(), mean).unsqueeze_dim(1);
            moves.push(Move { index, from: std::mem::replace(&mut blocks, to.clone()), shift, to, score });
        }
        Ok((blocks, moves))
    }
}
