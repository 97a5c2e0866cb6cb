//! Equations 5 and 6: one forward pass over prefix, soft tokens and continuation gives both losses.

use burn::prelude::*;
use rand::RngExt;
use tacit_backbone::{Backbone, Cache, Pass, Read};
use tacit_core::{
    Budget, Data, Decoding, Features, Figures, Input, Layout, Losses, Method, Prediction, Prompt, Result, RunningBatch,
    Sequence, Slot, Stage, Step, Streams, Target, View, noise_rows, require,
};
use tacit_diffusion::{Schedule, Statistics, Weighting};
use tacit_ops::gather_rows;

use crate::StarLdmConfig;
use crate::classifier::Steering;
use crate::planner::Planner;

/// The name of the tokens' cross-entropy. The continuation's tokens have seen their plan, so it is no perplexity.
pub const LANGUAGE: &str = "language";
/// The name of the diffusion loss.
pub const PLAN: &str = "plan";
pub(crate) const SCHEDULE: Schedule = Schedule::COSINE;
/// Training sequences that the statistics of plans are measured on.
const MEASURED: u64 = 4096;

/// A language model that plans. Make one with [`StarLdmConfig::init`].
///
/// It learns from sequences whose [features](Sequence::features) are one vector. In a loop of your own, call
/// [`Method::begin_stage`] first, which measures their statistics.
#[derive(Module, Debug)]
pub struct StarLdm {
    pub(crate) backbone: Backbone,
    pub(crate) planner: Planner,
    pub(crate) statistics: Statistics,
    #[module(skip)]
    pub(crate) config: StarLdmConfig,
    #[module(skip)]
    pub(crate) steering: Option<Steering>,
}

impl StarLdmConfig {
    /// Gives `backbone` a planner that follows from `seed`.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<StarLdm> {
        self.check()?;
        let planner = Planner::new(&backbone, self, Streams::new(seed).named("star-ldm"));
        let statistics = Statistics::new(self.channels, &backbone.device());
        Ok(StarLdm { backbone, planner, statistics, config: self.clone(), steering: None })
    }
}

/// Each sequence's embedding, as its encoder gave it: `[batch, channels]`.
pub(crate) fn embeddings(batch: &[Sequence], channels: usize, device: &Device) -> Result<Tensor<2>> {
    stacked(&batch.iter().map(|sequence| sequence.features.as_ref()).collect::<Vec<_>>(), channels, device)
}

pub(crate) fn stacked(batch: &[Option<&Features>], channels: usize, device: &Device) -> Result<Tensor<2>> {
    let values: Vec<f32> =
        batch.iter().flatten().filter(|it| it.shape() == [1, channels]).flat_map(|it| it.values()).copied().collect();
    require!(
        !batch.is_empty() && values.len() == batch.len() * channels,
        "star-ldm needs one embedding of size {channels} for each sequence; give the data such a text encoder"
    );
    Ok(Tensor::from_data(TensorData::new(values, [batch.len(), channels]), &device.clone().without_autodiff()))
}

/// The language model's outputs on sequences and their noisy plans.
pub(crate) struct Reading {
    /// The final hidden states that predict tokens, row after row, and those tokens.
    pub hidden: Tensor<2>,
    pub targets: Vec<Option<Target>>,
    /// Those of the soft tokens, `[batch · slots, width]`.
    pub soft: Tensor<2>,
}

impl StarLdm {
    /// The language model.
    pub fn backbone(&self) -> &Backbone {
        &self.backbone
    }

    /// Each sequence's standardised embedding: `[batch, channels]`.
    pub fn plans_of(&self, batch: &[Sequence]) -> Result<Tensor<2>> {
        Ok(self.statistics.standardise(embeddings(batch, self.config.channels, &self.backbone.device())?))
    }

    pub(crate) fn noise(&self, rows: impl IntoIterator<Item = Streams>) -> Tensor<2> {
        noise_rows(rows, self.config.channels, &self.backbone.device().without_autodiff())
    }

    /// Puts each row's soft tokens after its prompt.
    pub(crate) fn with_soft_tokens(&self, mut layouts: Vec<Layout>) -> Vec<Layout> {
        for (layout, first) in layouts.iter_mut().zip((0..).step_by(self.config.slots)) {
            layout.insert_before_answer(
                (first..first + self.config.slots).map(|row| Input::Vector { source: PLAN, row }),
            );
        }
        layouts
    }

    pub(crate) fn read(
        &self,
        batch: &[Sequence],
        tokens: Tensor<2>,
        with_prefix: bool,
        pass: Pass<'_>,
    ) -> Result<Reading> {
        let mut layouts = self.with_soft_tokens(self.backbone.layouts(batch)?);
        for layout in layouts.iter_mut().filter(|_| with_prefix) {
            for index in
                (0..layout.prompt_length() - 1).filter(|&index| layout.token(index).is_some()).collect::<Vec<_>>()
            {
                layout.slots[index] = layout.slots[index].predicting(layout.token(index + 1), LANGUAGE);
            }
        }
        let is_read = |_, slot: &Slot| slot.target.is_some() || is_soft(slot);
        let pass = Pass::with_vectors(pass, PLAN, tokens).reading(Read::Where(&is_read));
        let mut output = self.backbone.forward(&Cache::default(), &layouts, &pass)?;
        output.targets.iter_mut().flatten().for_each(|target| target.term = LANGUAGE);
        let read = layouts.iter().flat_map(|layout| &layout.slots).filter(|slot| is_read(0, slot));
        let soft: Vec<_> = read.enumerate().filter(|(_, slot)| is_soft(slot)).map(|(index, _)| index).collect();
        Ok(Reading { soft: gather_rows(output.hidden.clone(), &soft), hidden: output.hidden, targets: output.targets })
    }
}

pub(crate) fn is_soft(slot: &Slot) -> bool {
    matches!(slot.input, Input::Vector { source: PLAN, .. })
}

impl Method for StarLdm {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let config = &self.config;
        let plans = self.plans_of(batch)?;
        let draws: Vec<_> =
            batch.iter().enumerate().map(|(row, sequence)| step.of_row(row, sequence).named(PLAN)).collect();
        let times: Vec<f64> = draws.iter().map(|draw| draw.named("time").rng().random()).collect();
        let is_kept = |draw: &Streams| !step.training || !draw.named("null").rng().random_bool(config.null_share);
        let kept: Vec<_> = draws.iter().map(is_kept).map(f64::from).collect();
        let levels = SCHEDULE.levels(&times);
        let noise = self.noise(draws);

        let prompt = self.planner.prompt(levels.noised(plans.clone(), noise.clone()), &times);
        // A bidirectional prefix has seen its own next tokens.
        let with_prefix = config.learn_prefix && !self.backbone.config().bidirectional_prompt;
        let read =
            self.read(batch, prompt.tokens.clone(), with_prefix, self.backbone.pass_over(batch, step.dropout(0))?)?;
        let v = self.planner.denoise(&prompt, read.soft, &kept);
        let diffusion = levels.losses(v, plans, noise, Weighting::Sigmoid(config.sigmoid_bias)).mean();
        Ok(self
            .backbone
            .losses_of(read.hidden, &read.targets)
            .with(PLAN, diffusion, batch.len())
            .weighted(PLAN, config.weight))
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.generate(prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.guided_batch(|prompts, decoding| self.start(prompts, decoding))
    }

    fn budgets(&self) -> Vec<Budget> {
        vec![Budget::new(Budget::EVALUATIONS, self.config.plan_steps, 1..=5000)]
    }

    fn with_budget(mut self, _: &str, amount: usize) -> Self {
        self.config.plan_steps = amount;
        self
    }

    fn stages(&self) -> Vec<Stage> {
        vec![Stage::new("train").freezing(["statistics"])]
    }

    fn begin_stage(self, _: usize, data: &dyn Data) -> Result<Self> {
        // When the planner continues training, it keeps the statistics that it was trained with.
        if !self.statistics.is_unmeasured() {
            return Ok(self);
        }
        let sample = embeddings(&data.training(0..MEASURED)?, self.config.channels, &self.backbone.device())?;
        Ok(Self { statistics: self.statistics.measuring(sample), ..self })
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        let prompts = std::slice::from_ref(&sequence.prompt);
        let mut rows = Vec::new();
        let watch = |time: f64, plan: &Tensor<2>| rows.push((format!("t = {time:.2}"), tacit_ops::read(plan.clone())));
        self.think(&self.stop(prompts, 0)?, prompts, decoding, watch)?;
        Ok(vec![View::Numbers("The plan that each denoising step aims at", rows)])
    }

    fn probe(&self, sequences: &[Sequence], batch_size: usize) -> Result<Figures> {
        self.plan_metrics(sequences, batch_size)
    }
}
