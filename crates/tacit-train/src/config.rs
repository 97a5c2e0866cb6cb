use serde::{Deserialize, Serialize};
use tacit_core::parameters::is_within;
use tacit_core::{Result, require, require_within};

use crate::{Advance, CurriculumConfig};

/// How a model is trained. Each stage of a method gets the same settings, except for the `stage_` lists.
#[doc(alias = "TrainingArguments")]
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TrainConfig {
    /// Optimiser steps in each stage; with 0, only the stages in `stage_steps` run. Default 1000.
    pub steps: u64,
    /// Sequences in one micro-batch. Default 32.
    pub batch_size: usize,
    /// Gradient accumulation: micro-batches in one update, each weighted by its answer tokens. Default 1.
    #[doc(alias = "gradient_accumulation_steps")]
    pub accumulation: usize,
    /// Default `adamw`.
    #[doc(alias = "optimizer")]
    pub optimiser: Optimiser,
    /// The peak learning rate, after the warm-up. Default 1e-3.
    pub learning_rate: f64,
    /// Parameters with a peak rate of their own, in every stage. The longest name that fits counts. Default none.
    #[doc(alias = "param_groups")]
    pub groups: Vec<RateGroup>,
    /// `steps` for each of the first stages, in order; 0 skips a stage. Default none.
    pub stage_steps: Vec<u64>,
    /// `batch_size` for each of the first stages. Default none.
    pub stage_batch_sizes: Vec<usize>,
    /// `learning_rate` for each of the first stages. Default none.
    pub stage_rates: Vec<f64>,
    /// Steps over which the learning rate rises from 0. Default 100.
    pub warmup_steps: u64,
    /// The learning-rate schedule after the warm-up. Default `cosine`.
    #[doc(alias = "lr_scheduler_type")]
    pub decay: Decay,
    /// For `wsd`: the share of a stage's steps over which the rate falls. Default 0.2.
    pub decay_share: f64,
    /// For `wsd`: the step after which it falls, in place of that share, in the stages that take `steps`. Default 0.
    pub decay_start: u64,
    /// The final learning rate, as a fraction of the peak. Default 0.1.
    #[doc(alias = "min_lr_ratio")]
    pub final_rate: f64,
    /// The decay of AdamW's first moment. Default 0.9.
    pub beta1: f64,
    /// The decay of its second moment. Default 0.999.
    pub beta2: f64,
    /// Added to AdamW's denominator. Default 1e-8.
    pub epsilon: f64,
    /// Decoupled weight decay, on matrices only. Default 0.01.
    pub weight_decay: f64,
    /// Clips the gradient to this global norm; 0 turns clipping off. Default 1.
    #[doc(alias = "max_grad_norm")]
    pub clip: f64,
    /// The decay of an exponential moving average (EMA) of the weights, which is then validated and saved in their
    /// place. At step `t` it is at most `t / (t + 9)`, so that the initial weights fade. Default 0: no EMA.
    pub ema: f64,
    /// The frozen parameters, by name or a dotted prefix of it. Default none.
    pub frozen: Vec<String>,
    /// Steps between validations; 0 is only at the end of a stage. Default 250.
    pub validate_every: u64,
    /// Early stopping: a stage ends after this many validations without a new best. Default 0: never.
    #[doc(alias = "early_stopping_patience")]
    pub patience: u64,
    /// The last stage ends once the best checkpoint has this validation accuracy, 0 to 1. Default 0: never.
    pub stop_accuracy: f64,
    /// Steps between checkpoints; 0 is only at the start and the end. Default 250.
    pub checkpoint_every: u64,
    /// Steps between lines of `metrics.jsonl`. Default 10.
    pub log_every: u64,
    /// Whether ranks split the weights, the gradients and the optimiser's state among them. Default false.
    #[doc(alias("FSDP", "ZeRO"))]
    pub shard: bool,
    /// Whether the weights stay split in validation and sampling too, and are gathered for each token. Default false.
    pub shard_generation: bool,
    /// For a method that is trained level by level.
    pub curriculum: CurriculumConfig,
}

/// How the learning rate falls after its warm-up.
#[doc(alias = "lr scheduler")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Decay {
    /// Cosine decay.
    Cosine,
    /// Linear decay.
    Linear,
    /// No decay.
    Constant,
    /// Warm-up, stable, decay: the rate stays at its peak, and falls linearly only at the end. So the run can be cut
    /// short at any step, with [`TrainConfig::cut_short`].
    Wsd,
}

/// The rule that turns gradients into updates.
#[doc(alias = "Optimizer")]
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Optimiser {
    /// AdamW for every parameter.
    #[default]
    AdamW,
    /// Muon for the matrices of linear layers and adapters, and AdamW for the rest. One learning rate serves both.
    Muon,
}

/// Some parameters, and their learning rate.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct RateGroup {
    /// A parameter's name, or a dotted prefix of it.
    pub name: String,
    /// Their peak rate. It follows the same schedule as the others'.
    pub learning_rate: f64,
}

impl RateGroup {
    /// The parameters under `name`.
    pub fn new(name: impl Into<String>, learning_rate: f64) -> Self {
        Self { name: name.into(), learning_rate }
    }
}

impl Default for TrainConfig {
    fn default() -> Self {
        Self {
            steps: 1000,
            batch_size: 32,
            accumulation: 1,
            optimiser: Optimiser::AdamW,
            learning_rate: 1e-3,
            groups: Vec::new(),
            stage_steps: Vec::new(),
            stage_batch_sizes: Vec::new(),
            stage_rates: Vec::new(),
            warmup_steps: 100,
            decay: Decay::Cosine,
            decay_share: 0.2,
            decay_start: 0,
            final_rate: 0.1,
            beta1: 0.9,
            beta2: 0.999,
            epsilon: 1e-8,
            weight_decay: 0.01,
            clip: 1.0,
            ema: 0.0,
            frozen: Vec::new(),
            validate_every: 250,
            patience: 0,
            shard: false,
            shard_generation: false,
            stop_accuracy: 0.0,
            checkpoint_every: 250,
            log_every: 10,
            curriculum: CurriculumConfig::default(),
        }
    }
}

impl TrainConfig {
    /// Refuses values that are out of range.
    pub fn check(&self) -> Result<()> {
        require!(self.shard || !self.shard_generation, "train.shard_generation needs train.shard = true");
        require!(
            !self.shard || self.optimiser == Optimiser::AdamW,
            "Muon needs whole matrices, and train.shard splits them; use train.optimiser = \"adamw\", or no sharding"
        );
        if self.steps > 0 || self.stage_steps.iter().all(|&steps| steps == 0) {
            require_within!("train.steps", self.steps, 1..=1_000_000_000);
        }
        require_within!("train.batch_size", self.batch_size, 1..=65_536);
        require_within!("train.accumulation", self.accumulation, 1..=4096);
        let rate = self.learning_rate;
        require!(rate > 0.0 && rate.is_finite(), "train.learning_rate is {rate}; use a number above 0, such as 0.001");
        for &steps in &self.stage_steps {
            require_within!("an item of train.stage_steps", steps, 0..=1_000_000_000);
        }
        for &size in &self.stage_batch_sizes {
            require_within!("an item of train.stage_batch_sizes", size, 1..=65_536);
        }
        for &rate in &self.stage_rates {
            require_within!("an item of train.stage_rates", rate, 1e-20..=1e3);
        }
        for (index, group) in self.groups.iter().enumerate() {
            let name = &group.name;
            require_within!(format!("the learning_rate of {name:?} in train.groups"), group.learning_rate, 1e-20..=1e3);
            require!(
                self.groups[..index].iter().all(|other| other.name != *name),
                "train.groups names {name:?} twice; keep one"
            );
        }
        require_within!("train.decay_share", self.decay_share, 0.0..=1.0);
        require_within!("train.decay_start", self.decay_start, 0..=self.steps);
        require!(
            self.decay == Decay::Wsd || (self.decay_start == 0 && self.decay_share == Self::default().decay_share),
            "train.decay_share and train.decay_start are for train.decay = \"wsd\"; set that, or leave them out"
        );
        require_within!("train.final_rate", self.final_rate, 0.0..=1.0);
        require_within!("train.beta1", self.beta1, 0.0..1.0);
        require_within!("train.beta2", self.beta2, 0.0..1.0);
        require_within!("train.epsilon", self.epsilon, 1e-20..=1.0);
        require_within!("train.weight_decay", self.weight_decay, 0.0..=100.0);
        require_within!("train.clip", self.clip, 0.0..=1e9);
        require_within!("train.ema", self.ema, 0.0..1.0);
        require!(
            self.patience == 0 || self.validate_every > 0,
            "train.patience counts validations, and train.validate_every is 0; set that to some steps"
        );
        require_within!("train.stop_accuracy", self.stop_accuracy, 0.0..=1.0);
        require_within!("train.log_every", self.log_every, 1..=1_000_000_000);
        require!(
            self.curriculum.advance != Advance::Learned || self.validate_every > 0,
            "train.curriculum.advance = \"learned\" goes by validations, and train.validate_every is 0; set that to some steps"
        );
        self.curriculum.check()
    }

    /// The settings of one stage, with its items of the `stage_` lists in place.
    pub fn of_stage(&self, stage: usize) -> Self {
        Self {
            steps: *self.stage_steps.get(stage).unwrap_or(&self.steps),
            batch_size: *self.stage_batch_sizes.get(stage).unwrap_or(&self.batch_size),
            learning_rate: *self.stage_rates.get(stage).unwrap_or(&self.learning_rate),
            decay_start: if stage < self.stage_steps.len() { 0 } else { self.decay_start },
            ..self.clone()
        }
    }

    /// The same with other `steps`, for a stage that has `taken` some already.
    ///
    /// Under `wsd` the rate then falls from where it is. A decay that should have begun begins now, and not part of the
    /// way down.
    pub fn cut_short(&self, steps: u64, taken: u64) -> Self {
        let mut changed = Self { steps, decay_start: 0, ..self.clone() };
        if self.decay == Decay::Wsd && taken > changed.last_at_peak() {
            changed.decay_start = taken.min(if steps > self.steps { taken } else { self.last_at_peak() });
        }
        changed
    }

    /// The step after which the rate falls.
    fn last_at_peak(&self) -> u64 {
        let start = match (self.decay, self.decay_start) {
            (Decay::Wsd, 0) => self.steps - (self.steps as f64 * self.decay_share).round() as u64,
            (_, start) => start,
        };
        start.max(self.warmup_steps)
    }

    /// What multiplies the scheduled rate for the parameter of this name.
    pub(crate) fn rate_factor(&self, name: &str) -> f64 {
        let group =
            self.groups.iter().filter(|group| is_within(name, &group.name)).max_by_key(|group| group.name.len());
        group.map_or(1.0, |group| group.learning_rate / self.learning_rate)
    }

    /// The learning rate of a stage's update number `step`, from 1.
    pub(crate) fn learning_rate_at(&self, step: u64) -> f64 {
        if step <= self.warmup_steps {
            return self.learning_rate * step as f64 / self.warmup_steps as f64;
        }
        let start = self.last_at_peak();
        let done = (step.saturating_sub(start) as f64 / self.steps.saturating_sub(start).max(1) as f64).min(1.0);
        let left = match self.decay {
            Decay::Cosine => 0.5 * (1.0 + (std::f64::consts::PI * done).cos()),
            Decay::Linear | Decay::Wsd => 1.0 - done,
            Decay::Constant => 1.0,
        };
        self.learning_rate * (self.final_rate + (1.0 - self.final_rate) * left)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(decay: Decay, expected: [f64; 5]) {
        let config = TrainConfig {
            steps: 40,
            warmup_steps: 10,
            learning_rate: 2.0,
            final_rate: 0.2,
            decay,
            ..TrainConfig::default()
        };
        let rates = [1, 10, 20, 25, 40].map(|step| config.learning_rate_at(step));
        assert!(rates.iter().zip(expected).all(|(rate, expected)| (rate - expected).abs() < 1e-9), "{rates:?}");
    }

    #[test]
    fn the_rate_warms_up_and_then_decays() {
        check(Decay::Cosine, [0.2, 2.0, 1.6, 1.2, 0.4]);
        check(Decay::Linear, [0.2, 2.0, 0.4 + 3.2 / 3.0, 1.2, 0.4]);
        check(Decay::Constant, [0.2, 2.0, 2.0, 2.0, 2.0]);
        check(Decay::Wsd, [0.2, 2.0, 2.0, 2.0, 0.4]);
    }

    #[test]
    fn a_stable_schedule_falls_from_where_it_is_cut_short() {
        let config = TrainConfig {
            steps: 1000,
            warmup_steps: 10,
            learning_rate: 1.0,
            final_rate: 0.0,
            decay: Decay::Wsd,
            ..TrainConfig::default()
        };
        let rate = |steps, taken, step| config.cut_short(steps, taken).learning_rate_at(step);
        assert_eq!([800, 900].map(|step| config.learning_rate_at(step)), [1.0, 0.5]);
        assert_eq!([400, 450].map(|step| rate(500, 300, step)), [1.0, 0.5], "its own decay is still ahead");
        assert_eq!([300, 310, 320].map(|step| rate(320, 300, step)), [1.0, 0.5, 0.0]);
        assert_eq!(rate(900, 840, 850), 0.5, "a decay that has begun does not begin again");
        assert_eq!(rate(2000, 1000, 1001), 1.0, "a longer run is back at its peak");
    }
}
