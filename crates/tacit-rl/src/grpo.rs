//! Group relative policy optimisation (GRPO) after a supervised cold start: the baseline for I2B and LaDi-RL.

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_backbone::{Backbone, Guests, Pass};
use tacit_core::{
    Decoding, Losses, Method, Prediction, Prompt, Result, RunningBatch, Sequence, Stage, Step, require_within,
};

use crate::{PolicyConfig, Stems};

/// The settings of [`Grpo`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct GrpoConfig {
    /// The group size: answers sampled for each prompt. Default 8.
    #[doc(alias("group_size", "num_generations"))]
    pub answers: usize,
    /// How they are sampled and learned from.
    pub policy: PolicyConfig,
}

impl Default for GrpoConfig {
    fn default() -> Self {
        Self { answers: 8, policy: PolicyConfig::default() }
    }
}

impl GrpoConfig {
    /// GRPO on `backbone`. It adds no parameters.
    pub fn init(&self, backbone: Backbone) -> Result<Grpo> {
        self.check().map(|()| Grpo { backbone, config: self.clone() })
    }

    pub(crate) fn check(&self) -> Result<()> {
        require_within!("grpo.answers", self.answers, 2..=4096);
        self.policy.check("grpo")
    }
}

/// A backbone that is first fine-tuned on the reference answers, and then trained on the rewards of its own samples.
#[derive(Module, Debug)]
pub struct Grpo {
    backbone: Backbone,
    #[module(skip)]
    config: GrpoConfig,
}

impl Grpo {
    /// The backbone, which generates alone.
    pub fn backbone(&self) -> &Backbone {
        &self.backbone
    }
}

/// The sequences that a cold start can learn from. With a reward of your own, some may have no answer.
pub fn answered(batch: &[Sequence]) -> Vec<Sequence> {
    batch.iter().filter(|sequence| !sequence.answer.is_empty()).cloned().collect()
}

/// The supervised loss of the cold start: next-token loss on the chain of thought, if there is one, and the answer.
#[doc(alias = "sft")]
pub fn supervised_loss(backbone: &Backbone, batch: &[Sequence], step: &Step<'_>) -> Result<Losses> {
    let separator = backbone.vocabulary().separator;
    let written: Vec<_> = answered(batch).into_iter().map(|sequence| sequence.with_steps_written(separator)).collect();
    if written.is_empty() {
        return Ok(Losses::default());
    }
    backbone.loss_among(&Guests::default(), &written, step, |_, _| {})
}

impl Method for Grpo {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        if step.stage == 0 || !step.training {
            return supervised_loss(&self.backbone, batch, step);
        }
        let GrpoConfig { answers, policy } = &self.config;
        let prompts = Sequence::prompts(batch);
        let device = self.backbone.device();
        let reference = policy.reference(&self.backbone, step);
        let (rollouts, summary) = policy.round(batch, step, &device, |step| {
            let sampler = self.backbone.valid();
            let decoding = policy.decoding(step, "answers")?;
            let rollouts = Stems::new(&sampler, &prompts)?.sample(*answers, None, &decoding)?;
            let (rewards, summary) = policy.judge(batch, &rollouts, &sampler, step)?;
            Ok((policy.advantaged(&rollouts, &rewards, *answers), summary))
        })?;
        if rollouts.is_empty() {
            return Ok(summary.figures(&device));
        }
        let score = |backbone: &Backbone, entropies| {
            Stems::new(backbone, &prompts)?.score(&rollouts, None, policy.temperature, entropies)
        };
        let reference = reference.map(|reference| score(&reference, false)).transpose()?;
        let scores = score(&self.backbone, policy.entropy_weight > 0.0)?;
        Ok(policy.objective(&rollouts, &scores, reference) + summary.figures(&device))
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.generate(prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.plain_batch(Pass::default())
    }

    fn stages(&self) -> Vec<Stage> {
        vec![Stage::new("cold_start"), self.config.policy.stage()]
    }
}
