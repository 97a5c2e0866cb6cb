//! The objective of "DeepSeekMath: Pushing the Limits of Mathematical Reasoning in Open Language Models", with separate
//! lower and upper clip ranges, and a mean over tokens.

use burn::prelude::*;
use tacit_core::Losses;

use crate::{PolicyConfig, Rollout, Scores, constant};

/// The name of the clipped policy-gradient loss on text tokens.
pub const POLICY: &str = "policy";
/// The name of the KL penalty to the model that the stage started from.
pub const REFERENCE_KL: &str = "reference_kl";
/// The name of the negative mean entropy.
pub const ENTROPY_BONUS: &str = "entropy_bonus";
/// Means of equal rewards can differ by this much of their size through rounding alone.
const ROUNDING: f64 = 1e-9;

pub(crate) fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values.into_iter().fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    sum / f64::max(count, 1.0)
}

/// The standard deviation of a group, with `n` in the denominator.
pub(crate) fn std_dev(rewards: &[f64]) -> f64 {
    let centre = mean(rewards.iter().copied());
    let std = mean(rewards.iter().map(|reward| (reward - centre).powi(2))).sqrt();
    if std > ROUNDING * centre.abs() { std } else { 0.0 }
}

/// `(r - mean) / std` within one group. If its rewards are all equal, they are all 0.
pub fn advantages(rewards: &[f64]) -> Vec<f64> {
    let centre = mean(rewards.iter().copied());
    let std = std_dev(rewards);
    rewards.iter().map(|reward| if std > 0.0 { (reward - centre) / std } else { 0.0 }).collect()
}

/// `-mean min(r A, clip(r, 1 - low, 1 + high) A)` as the term `names[0]`, for `log r` `[n]` and `n` advantages.
///
/// The metric `names[1]` is the fraction that is clipped, and `names[2]` the largest `|r - 1|`.
pub fn clipped(log_ratio: Tensor<1>, advantages: &[f64], [low, high]: [f64; 2], names: [&'static str; 3]) -> Losses {
    let ratio = log_ratio.exp();
    let count = advantages.len();
    let advantages = constant(advantages.iter().copied(), &ratio.device());
    let free = ratio.clone() * advantages.clone();
    let held = ratio.clone().detach();
    let bound = held.clone().clamp(1.0 - low, 1.0 + high) * advantages;
    let is_clipped = bound.clone().lower(free.clone());
    Losses::default()
        .with(names[0], free.mask_where(is_clipped.clone(), bound).mean().neg(), count)
        .with_figure(names[1], is_clipped.float().mean())
        .with_figure(names[2], (held - 1.0).abs().max())
}

impl PolicyConfig {
    /// Whether a group with these advantages takes part in the update.
    pub fn keeps(&self, advantages: &[f64]) -> bool {
        !self.drop_equal_groups || advantages.iter().any(|&advantage| advantage != 0.0)
    }

    /// Gives each group of `size` rollouts its advantages, and returns the groups that take part.
    pub fn advantaged(&self, rollouts: &[Rollout], rewards: &[f64], size: usize) -> Vec<Rollout> {
        let groups = rollouts.chunks(size).zip(rewards.chunks(size).map(advantages));
        let kept = groups.filter(|(_, advantages)| self.keeps(advantages));
        let judged = |(rollout, advantage): (&Rollout, _)| Rollout { advantage, ..rollout.clone() };
        kept.flat_map(|(group, advantages)| group.iter().zip(advantages).map(judged)).collect()
    }

    /// The clipped term, the entropy bonus, and with the `reference`'s scores the KL; each a mean over tokens.
    ///
    /// # Panics
    /// If `scores` are not those of `rollouts`.
    pub fn objective(&self, rollouts: &[Rollout], scores: &Scores, reference: Option<Scores>) -> Losses {
        let new = scores.log_probabilities.clone();
        let device = scores.log_probabilities.device();
        let old = rollouts.iter().flat_map(|rollout| &rollout.log_probabilities).map(|&log| f64::from(log));
        let advantages: Vec<_> =
            rollouts.iter().flat_map(|rollout| vec![rollout.advantage; rollout.log_probabilities.len()]).collect();
        let count = advantages.len();
        let names = [POLICY, "clipped_share", "ratio_drift"];
        assert_eq!(new.dims(), [count], "one score for each sampled token");
        let mut losses =
            clipped(new.clone() - constant(old, &device), &advantages, [self.clip_low, self.clip_high], names);
        if let Some(reference) = reference {
            // The k3 estimator, which needs only the sampled token and is never negative.
            let gap = new.neg() + reference.log_probabilities.detach();
            losses = losses.with(REFERENCE_KL, (gap.clone().exp() - gap - 1.0).mean(), count);
        }
        if let Some(entropies) = scores.entropies.clone().filter(|_| self.entropy_weight > 0.0) {
            losses = losses.with(ENTROPY_BONUS, entropies.mean().neg(), count);
        }
        losses.weighted(REFERENCE_KL, self.kl_weight).weighted(ENTROPY_BONUS, self.entropy_weight)
    }
}
