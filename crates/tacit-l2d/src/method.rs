//! Equation 3: the next token's cross-entropy, given a noisy embedding of that token. Each token has its own time.

use burn::prelude::*;
use rand::RngExt;
use tacit_backbone::{Backbone, Cache, Guests};
use tacit_core::{
    Budget, Decoding, Examination, Figures, Losses, Method, NEXT_TOKEN, Prediction, Prompt, Result, RunningBatch,
    Sequence, Slot, Stage, Step, Streams, View, noise_rows,
};
use tacit_diffusion::flow;
use tacit_ops::{bucket, gather_rows, is_cpu};

use crate::L2dConfig;
use crate::generation::Denoiser;
use crate::path::{Noisy, Path};

/// The name of the cross-entropy given a noisy target.
pub const DIFFUSION: &str = "diffusion";

/// A base model with a diffusion path beside it. Make one with [`L2dConfig::init`].
#[derive(Module, Debug)]
pub struct L2d {
    pub(crate) backbone: Backbone,
    pub(crate) path: Path,
    #[module(skip)]
    pub(crate) config: L2dConfig,
}

impl L2dConfig {
    /// Gives `backbone` a path that follows from `seed`. Without `warm_up`, the backbone is frozen permanently.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<L2d> {
        self.check()?;
        let path = Path::new(&backbone, self, Streams::new(seed).named("l2d"));
        Ok(L2d { backbone: if self.warm_up { backbone } else { backbone.no_grad() }, path, config: self.clone() })
    }
}

impl L2d {
    /// The base model, which generates alone.
    pub fn backbone(&self) -> &Backbone {
        &self.backbone
    }

    fn diffusion_loss(&self, batch: &[Sequence], step: &Step<'_>) -> Result<Losses> {
        let base = self.backbone.valid();
        let config = &self.config;
        let mut cache = Cache::default();
        let layouts = base.layouts(batch)?;
        let main = base.forward(&cache, &layouts, &base.pass_over(batch, None)?)?;
        cache.append(&main);

        // On a GPU, rows are padded with copies of their last position, which are dropped again below.
        let rows: Vec<Vec<Slot>> = layouts.iter().map(|layout| layout.slots[layout.anchors()].to_vec()).collect();
        let longest = bucket(rows.iter().map(Vec::len).max().unwrap_or(0), &base.device());
        let mut tokens = Vec::new();
        let mut draws = Vec::new();
        let mut classes = Vec::new();
        let mut real = Vec::new();
        for (row, sequence) in batch.iter().enumerate() {
            let streams = step.of_row(row, sequence).named(DIFFUSION);
            let is_hidden = step.training && streams.rng().random_bool(config.class_dropout);
            let class = config.class_row(&sequence.prompt.class)?;
            let length = if is_cpu(&base.device()) { sequence.answer.len() } else { longest };
            real.extend(tokens.len()..tokens.len() + sequence.answer.len());
            tokens.extend((0..length).map(|place| sequence.answer[place.min(sequence.answer.len() - 1)]));
            draws.extend((0..length as u64).map(|place| streams.at(place)));
            classes.resize(tokens.len(), if is_hidden { 0 } else { class });
        }
        let times: Vec<f64> = draws.iter().map(|draw| draw.named("time").rng().random()).collect();
        let noise = noise_rows(draws, config.channels, &base.device()) * config.noise;
        let tokens = flow::noised(self.path.embed(&base, &tokens), noise, &times);
        let added = self.path.forward(&base, &cache, &rows, Noisy { tokens, times: &times, classes: &classes })?;

        let mut targets = main.targets.clone();
        targets.iter_mut().flatten().for_each(|target| target.term = DIFFUSION);
        let losses = base.losses_of(gather_rows(added, &real) + main.hidden.clone(), &targets);
        Ok(if step.training { losses } else { losses + base.losses(&[&main]).weighted(NEXT_TOKEN, 0.0) })
    }
}

impl Method for L2d {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        if !self.config.warm_up || step.stage > 0 {
            return self.diffusion_loss(batch, step);
        }
        self.backbone.loss_among(&Guests::default(), batch, step, |_, _| {})
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.generate(prompts, decoding, &mut Vec::new())
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.guided_batch(|prompts, decoding| Denoiser::new(self, prompts, decoding, None))
    }

    fn budgets(&self) -> Vec<Budget> {
        let evaluations = Budget::new(Budget::EVALUATIONS, self.config.evaluations, 1..=10_001);
        self.config.fixed_solver().map(|solver| evaluations.in_steps_of(solver.evaluations())).into_iter().collect()
    }

    fn with_budget(mut self, _: &str, amount: usize) -> Self {
        self.config.evaluations = amount;
        self
    }

    fn stages(&self) -> Vec<Stage> {
        match self.config.warm_up {
            true => vec![Stage::preparing("base"), Stage::new("train").freezing(["backbone"])],
            false => vec![Stage::new("train")],
        }
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        let row = |evaluations| {
            let config = L2dConfig { evaluations, solver: L2dConfig::default().solver, ..self.config.clone() };
            let answers = Self { config, ..self.clone() }.predict(std::slice::from_ref(&sequence.prompt), decoding);
            Ok((format!("{evaluations} for each token"), answers?.remove(0)))
        };
        Ok(vec![View::Answers(
            "The answer with more evaluations of the diffusion path",
            [1, 3, 7, 15].into_iter().map(row).collect::<Result<_>>()?,
        )])
    }

    fn figures(&self, examination: &Examination<'_>) -> Result<Figures> {
        let mut unguided = examination.decoding.clone();
        let mut counts = Vec::new();
        unguided.guidance = 1.0;
        let base = examination.accuracy(|batch| self.backbone.generate(&Sequence::prompts(batch), &unguided))?;
        let mut evaluations = self.config.evaluations as f64;
        if self.config.fixed_solver().is_none() {
            for batch in &examination.batches {
                self.generate(&Sequence::prompts(batch), examination.decoding, &mut counts)?;
            }
            evaluations = counts.iter().sum::<usize>() as f64 / counts.len() as f64;
        }
        Ok(Figures::from([("base_accuracy", base), ("evaluations", evaluations)]))
    }
}
