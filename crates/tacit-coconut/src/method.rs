//! Section 3: the layout `[question, start, thoughts, end, remaining steps, separator, answer]`, and its loss.

use burn::module::Param;
use burn::prelude::*;
use rand::RngExt;
use tacit_backbone::{Backbone, Continuation, Feedback, Thinking};
use tacit_core::{
    Ablation, Budget, Decoding, Layout, Losses, Method, Prediction, Prompt, Result, RunningBatch, Sequence, Stage,
    Step, Streams, Token, View,
};

use crate::CoconutConfig;

/// A backbone that reasons in continuous thoughts. Make one with [`CoconutConfig::init`].
#[derive(Module, Debug)]
pub struct Coconut {
    backbone: Backbone,
    markers: Option<Param<Tensor<2>>>,
    #[module(skip)]
    config: CoconutConfig,
    #[module(skip)]
    level: usize,
}

impl CoconutConfig {
    /// Gives `backbone` its two markers, which follow from `seed`.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<Coconut> {
        self.check()?;
        let like = ("coconut.start_like", &self.start_like[..]);
        let markers = self.markers.then(|| backbone.new_embedding_like(2, like, Streams::new(seed).named("markers")));
        Ok(Coconut { markers: markers.transpose()?, backbone, config: self.clone(), level: self.last_level() })
    }
}

impl Coconut {
    fn feedback(&self) -> Feedback<'_> {
        Feedback::new(&self.backbone, self.markers.as_ref().map(Param::val))
    }

    /// The level that one example is trained at.
    pub(crate) fn level_of(&self, streams: Streams) -> usize {
        let mut rng = streams.named("level").rng();
        if rng.random_bool(self.config.earlier_levels) { rng.random_range(0..=self.level) } else { self.level }
    }

    /// Each sequence's layout at its level. The targets are what follows the thoughts.
    fn layouts(&self, batch: &[Sequence], levels: &[usize]) -> Result<Vec<Layout>> {
        let separator = self.backbone.vocabulary().separator;
        let mut written = batch.to_vec();
        for (sequence, &level) in written.iter_mut().zip(levels) {
            let steps = self.config.written(&sequence.steps, level).concat();
            sequence.answer.splice(0..0, steps.into_iter().chain([separator]));
        }
        let mut layouts = self.backbone.layouts(&written)?;
        let feedback = self.feedback();
        for (layout, &level) in layouts.iter_mut().zip(levels) {
            feedback.insert(layout, self.config.thoughts(level));
        }
        Ok(layouts)
    }

    /// At the last level the separator is given, so that the model cannot write a step.
    fn start(
        &self,
        prompts: &[Prompt],
        ablation: Option<Ablation<'_>>,
        decoding: &Decoding,
    ) -> Result<Continuation<'_>> {
        let close = |layout: &mut Layout| {
            if self.level == self.config.last_level() {
                layout.push_token(self.backbone.vocabulary().separator);
            }
        };
        self.feedback().start(prompts, self.config.thoughts(self.level), close, ablation, decoding)
    }
}

impl Method for Coconut {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let level =
            |(row, sequence)| if step.training { self.level_of(step.of_row(row, sequence)) } else { self.level };
        let levels: Vec<_> = batch.iter().enumerate().map(level).collect();
        let pass = self.backbone.pass_over(batch, step.dropout(0))?;
        let Thinking { cache, rows, pass, .. } = self.feedback().think(&self.layouts(batch, &levels)?, pass)?;
        Ok(self.backbone.losses(&[&self.backbone.forward(&cache, &rows, &pass)?]))
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.decode(self.start(prompts, None, decoding)?, prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.running_batch(|prompts, decoding| self.start(prompts, None, decoding))
    }

    fn budgets(&self) -> Vec<Budget> {
        let steps = self.level.min(self.config.replaced_steps);
        let budget =
            || Budget::new(Budget::LATENTS, self.config.thoughts(self.level), steps..=16 * steps).in_steps_of(steps);
        (steps > 0).then(budget).into_iter().collect()
    }

    fn with_budget(mut self, _: &str, amount: usize) -> Self {
        self.config.thoughts_per_step = amount / self.level.min(self.config.replaced_steps).max(1);
        self
    }

    fn stages(&self) -> Vec<Stage> {
        vec![Stage::new("train").with_levels(self.config.last_level())]
    }

    fn at_level(self, level: usize) -> Self {
        Self { level: level.min(self.config.last_level()), ..self }
    }

    fn predict_ablated(
        &self,
        prompts: &[Prompt],
        ablation: Ablation<'_>,
        decoding: &Decoding,
    ) -> Result<Option<Vec<Prediction>>> {
        (self.level > 0)
            .then(|| self.backbone.decode(self.start(prompts, Some(ablation), decoding)?, prompts, decoding))
            .transpose()
    }

    fn thoughts(&self, prompts: &[Prompt], _: &Decoding) -> Result<Vec<Vec<Token>>> {
        self.feedback().decoded(prompts, self.config.thoughts(self.level))
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        let read = self.thoughts(std::slice::from_ref(&sequence.prompt), decoding)?.concat();
        let layout = self.layouts(std::slice::from_ref(sequence), &[self.level])?.remove(0);
        Ok(vec![View::thoughts_beside_steps(read, sequence), View::Attention(layout.slots)])
    }
}
