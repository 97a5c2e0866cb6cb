//! GRPO on a method that inserts latent positions, after that method's own stages.

use burn::prelude::*;
use tacit_backbone::{Guests, Host};
use tacit_core::{
    Ablation, Budget, Data, Decoding, Examination, Figures, Losses, Method, Prediction, Prompt, Result, RunningBatch,
    Sequence, Stage, Step, Token, View,
};

use crate::{GrpoConfig, Rollout, Scores, answered};

/// A method followed by a reinforcement-learning stage. Make one with [`GrpoConfig::after`].
///
/// Answers are sampled and scored with the method's extra positions in place, so the gradient reaches its latent
/// reasoning.
#[derive(Module, Debug)]
pub struct Reinforced<H> {
    host: H,
    #[module(skip)]
    config: GrpoConfig,
}

impl GrpoConfig {
    /// GRPO after the stages of `host`. It adds no parameters.
    pub fn after<H: Host>(&self, host: H) -> Result<Reinforced<H>> {
        self.check().map(|()| Reinforced { host, config: self.clone() })
    }
}

impl<H: Host> Reinforced<H> {
    /// The wrapped method, which generates on its own.
    pub fn host(&self) -> &H {
        &self.host
    }

    fn reinforce(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let GrpoConfig { answers, policy } = &self.config;
        let device = self.host.backbone().device();
        let repeated = batch.iter().flat_map(|sequence| vec![sequence.prompt.clone(); *answers]);
        let prompts = Prompt::numbered(&repeated.collect::<Vec<_>>());
        let reference = policy.reference(&self.host, step);
        let (rollouts, summary, seed) = policy.round(batch, step, &device, |step| {
            let sampler = self.host.valid();
            let decoding = policy.decoding(step, "answers")?;
            let stepper = sampler.stepper(&Guests::default(), &prompts, &decoding)?;
            let choices = sampler.backbone().choices(stepper, &prompts, &decoding, Some(decoding.temperature))?;
            let rollouts: Vec<_> =
                choices.iter().enumerate().map(|(stem, choices)| Rollout::sampled(stem, choices)).collect();
            let (rewards, summary) = policy.judge(batch, &rollouts, sampler.backbone(), step)?;
            Ok((policy.advantaged(&rollouts, &rewards, *answers), summary, decoding.seed))
        })?;
        if rollouts.is_empty() {
            return Ok(summary.figures(&device));
        }
        // The seed decides the wrapped method's random draws, which scoring must repeat.
        let mut decoding = Decoding::greedy(0);
        let mut written = Vec::new();
        decoding.seed = seed;
        for rollout in &rollouts {
            let mut sequence = Sequence::new(Vec::new(), rollout.tokens.clone());
            sequence.prompt = prompts[rollout.stem].clone();
            written.push(sequence);
        }
        let tokens: Vec<_> = rollouts.iter().flat_map(|rollout| rollout.tokens.iter().copied()).collect();
        let score = |host: &H, entropies| {
            let states = host.states(&Guests::default(), &written, &decoding)?;
            Ok(Scores::of(host.backbone(), states, &tokens, policy.temperature, entropies))
        };
        let reference = reference.map(|reference| score(&reference, false)).transpose()?;
        Ok(policy.objective(&rollouts, &score(&self.host, policy.entropy_weight > 0.0)?, reference)
            + summary.figures(&device))
    }
}

impl<H: Host> Method for Reinforced<H> {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let supervised = self.host.stages().len();
        match &answered(batch)[..] {
            _ if step.training && step.stage >= supervised => self.reinforce(batch, step),
            [] => Ok(Losses::default()),
            batch => self.host.loss(batch, step),
        }
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.host.predict(prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.host.running_batch()
    }

    fn budgets(&self) -> Vec<Budget> {
        self.host.budgets()
    }

    fn with_budget(self, name: &str, amount: usize) -> Self {
        Self { host: self.host.with_budget(name, amount), config: self.config }
    }

    fn stages(&self) -> Vec<Stage> {
        [self.host.stages(), vec![self.config.policy.stage()]].concat()
    }

    fn begin_stage(self, stage: usize, data: &dyn Data) -> Result<Self> {
        if stage >= self.host.stages().len() {
            return Ok(self);
        }
        Ok(Self { host: self.host.begin_stage(stage, data)?, config: self.config })
    }

    fn at_level(self, level: usize) -> Self {
        Self { host: self.host.at_level(level), config: self.config }
    }

    fn predict_ablated(
        &self,
        prompts: &[Prompt],
        ablation: Ablation<'_>,
        decoding: &Decoding,
    ) -> Result<Option<Vec<Prediction>>> {
        self.host.predict_ablated(prompts, ablation, decoding)
    }

    fn thoughts(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Vec<Token>>> {
        self.host.thoughts(prompts, decoding)
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        self.host.views(sequence, decoding)
    }

    fn figures(&self, examination: &Examination<'_>) -> Result<Figures> {
        self.host.figures(examination)
    }

    fn probe(&self, sequences: &[Sequence], batch_size: usize) -> Result<Figures> {
        self.host.probe(sequences, batch_size)
    }
}
