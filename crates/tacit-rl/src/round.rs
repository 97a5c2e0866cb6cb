//! One batch of rollouts: computing its rewards, and keeping it and the reference model between steps.

use burn::prelude::*;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tacit_backbone::Backbone;
use tacit_core::{Carry, Losses, Result, Sequence, Step, Streams, parameters};

use crate::objective::{mean, std_dev};
use crate::{PolicyConfig, Rollout};

const ROUND: &str = "round";

/// Numbers as a tensor `[n]` without a gradient.
pub fn constant(values: impl IntoIterator<Item = f64>, device: &Device) -> Tensor<1> {
    Tensor::from_data(&values.into_iter().map(|value| value as f32).collect::<Vec<_>>()[..], device)
}

/// Statistics of a batch of rollouts, before any group was dropped.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Summary {
    /// The mean reward.
    pub reward: f64,
    /// The reward's standard deviation among one prompt's answers, averaged over prompts.
    #[doc(alias = "reward_std")]
    pub reward_spread: f64,
    /// The fraction of prompts whose answers all got one reward.
    pub equal_groups: f64,
    /// The mean entropy of a token, in nats.
    pub entropy: f64,
    /// The mean number of tokens.
    pub length: f64,
}

impl Summary {
    /// These statistics as a step's metrics.
    #[doc(alias = "metrics")]
    pub fn figures(&self, device: &Device) -> Losses {
        let all = [
            ("reward", self.reward),
            ("reward_spread", self.reward_spread),
            ("equal_groups", self.equal_groups),
            ("entropy", self.entropy),
            ("length", self.length),
        ];
        all.into_iter()
            .fold(Losses::default(), |losses, (name, value)| losses.with_figure(name, constant([value], device)))
    }
}

impl PolicyConfig {
    /// The reward of each rollout. Every sequence has equally many rollouts, which are consecutive.
    #[doc(alias = "rewards")]
    pub fn judge(
        &self,
        batch: &[Sequence],
        rollouts: &[Rollout],
        backbone: &Backbone,
        step: &mut Step<'_>,
    ) -> Result<(Vec<f64>, Summary)> {
        let size = rollouts.len() / batch.len();
        let end = backbone.vocabulary().end;
        let predictions: Vec<_> = rollouts.iter().map(|rollout| rollout.prediction(end)).collect();
        let sequences = batch.iter().flat_map(|sequence| std::iter::repeat_n(sequence, size));
        let rewards = step.rewards(&sequences.zip(&predictions).collect::<Vec<_>>())?;
        let stds: Vec<_> = rewards.chunks(size).map(std_dev).collect();

        let has_no_signal = rewards.iter().all(|&reward| reward <= 0.0) && stds.iter().all(|&std| std == 0.0);
        let name = format!("{}barren", Carry::SHARED);
        let barren = if has_no_signal { step.carry.record::<u64>(&name).unwrap_or(0) + 1 } else { 0 };
        step.carry.put_record(&name, &barren, &backbone.device());
        if has_no_signal && barren.is_multiple_of(self.patience) {
            log::warn!(
                "no rollout has earned a reward for {barren} batches, so there is nothing to learn from; \
                 give the model a longer cold start with train.stage_steps, or easier problems"
            );
        }
        let summary = Summary {
            reward: mean(rewards.iter().copied()),
            equal_groups: mean(stds.iter().map(|&std| f64::from(std == 0.0))),
            reward_spread: mean(stds),
            entropy: mean(rollouts.iter().flat_map(|rollout| &rollout.entropies).map(|&entropy| f64::from(entropy))),
            length: mean(rollouts.iter().map(|rollout| rollout.tokens.len() as f64)),
        };
        Ok((rewards, summary))
    }

    /// Calls `roll_out` on a batch's first update, and returns the stored result on its later ones.
    pub fn round<T: Serialize + DeserializeOwned>(
        &self,
        batch: &[Sequence],
        step: &mut Step<'_>,
        device: &Device,
        roll_out: impl FnOnce(&mut Step<'_>) -> Result<T>,
    ) -> Result<T> {
        // A resumed run may have another batch size, and so other prompts.
        let prompts = batch.iter().fold(Streams::new(0), |streams, sequence| sequence.prompt.streams(streams)).key();
        let kept = (step.update > 0).then(|| step.carry.record::<(u64, T)>(ROUND)).flatten();
        if let Some((_, round)) = kept.filter(|kept| kept.0 == prompts) {
            return Ok(round);
        }
        let round = roll_out(step)?;
        if self.updates > 1 {
            step.carry.put_record(ROUND, &(prompts, &round), device);
        }
        Ok(round)
    }

    /// The reference model for the KL penalty: `model` as it was on the first call in this stage, outside autodiff.
    /// `None` without a `kl_weight`.
    pub fn reference<M: Module>(&self, model: &M, step: &mut Step<'_>) -> Option<M> {
        let kept = &mut step.carry.0;
        let key = |name: &str| format!("{}reference/{name}", Carry::SHARED);
        (self.kl_weight > 0.0).then(|| {
            // Of a model that ranks have sharded, each keeps the whole.
            let model = model.valid().materialize();
            for (name, weights) in parameters::trainable(&model) {
                kept.entry(key(&name)).or_insert(weights);
            }
            parameters::map(model, |name, now| kept.get(&key(name)).cloned().unwrap_or(now))
        })
    }
}
