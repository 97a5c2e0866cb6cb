use serde::{Deserialize, Serialize};
use tacit_core::{Decoding, Error, Result, Stage, Step, require_within};

/// How a text policy is sampled and updated.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PolicyConfig {
    /// The temperature of rollouts, and of the probabilities in the importance ratio. Default 1.
    pub temperature: f64,
    /// Top-p for sampling rollouts. The importance ratio uses the untruncated distribution. Default 1.
    pub top_p: f64,
    /// PPO's lower clip range: the ratio is clipped at `1 - clip_low`. Default 0.2, as in both papers.
    pub clip_low: f64,
    /// The upper clip range: the ratio is clipped at `1 + clip_high`. Default 0.28, as in both papers.
    pub clip_high: f64,
    /// The weight of the KL penalty to the reference model, which is the model at the start of the stage. Default 0.
    pub kl_weight: f64,
    /// The weight of the bonus for token entropy. Default 0.
    pub entropy_weight: f64,
    /// Whether a group whose rewards are all equal is left out of the update. Default true.
    pub drop_equal_groups: bool,
    /// The optimiser steps on each batch of rollouts. With 1 nothing is ever clipped. Default 1.
    pub updates: u64,
    /// Warn after this many batches in a row without any reward. Default 20.
    pub patience: u64,
}

impl Default for PolicyConfig {
    fn default() -> Self {
        Self {
            temperature: 1.0,
            top_p: 1.0,
            clip_low: 0.2,
            clip_high: 0.28,
            kl_weight: 0.0,
            entropy_weight: 0.0,
            drop_equal_groups: true,
            updates: 1,
            patience: 20,
        }
    }
}

impl PolicyConfig {
    /// Refuses values that are out of range. Messages name them as `SECTION.policy.KEY`.
    pub fn check(&self, section: &str) -> Result<()> {
        let key = |name| format!("{section}.policy.{name}");
        require_within!(key("temperature"), self.temperature, 0.01..=100.0);
        require_within!(key("top_p"), self.top_p, 0.01..=1.0);
        require_within!(key("clip_low"), self.clip_low, 0.0..=1.0);
        require_within!(key("clip_high"), self.clip_high, 0.0..=100.0);
        require_within!(key("kl_weight"), self.kl_weight, 0.0..=1e3);
        require_within!(key("entropy_weight"), self.entropy_weight, 0.0..=1e3);
        require_within!(key("updates"), self.updates, 1..=1024);
        require_within!(key("patience"), self.patience, 1..=1_000_000_000);
        Ok(())
    }

    /// The reinforcement-learning stage.
    pub fn stage(&self) -> Stage {
        let mut stage = Stage::new("rl");
        stage.updates_per_batch = self.updates;
        stage.rewarded = true;
        stage
    }

    /// The sampling settings of this step, seeded for `purpose`. The data sets the maximum length.
    pub fn decoding(&self, step: &Step<'_>, purpose: &str) -> Result<Decoding> {
        let mut decoding = step.data.and_then(|data| data.decoding()).ok_or_else(|| {
            Error::Input("reinforcement learning needs prompts and rewards; give it data with answers".into())
        })?;
        decoding.temperature = self.temperature;
        decoding.top_p = self.top_p;
        decoding.seed = step.streams.named(purpose).key();
        Ok(decoding)
    }
}
