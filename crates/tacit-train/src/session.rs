use std::collections::BTreeMap;
use std::sync::Arc;

use burn::prelude::*;
use burn::train::{InferenceStep, TrainStep};
use serde::{Deserialize, Serialize};
use tacit_core::parameters::{self, is_within};
use tacit_core::{Carry, Data, Error, Figures, Method, Result, Stage, Step, require};

use crate::evaluation::Tally;
use crate::learner::{Batch, Learnable};
use crate::optimiser::{Gradient, Optimiser};
use crate::{Evaluation, TrainConfig};

/// Where a run stands.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Position {
    /// Updates so far, over all stages.
    pub step: u64,
    pub stage: usize,
    pub stage_step: u64,
    /// The start of the present batch in the training stream.
    pub examples: u64,
}

/// What one update measured.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Report {
    /// The objective before the update.
    pub loss: f64,
    /// Each of its terms.
    pub terms: BTreeMap<&'static str, f64>,
    /// The method's other measurements of the step.
    pub figures: Figures,
    /// The gradient's global norm, before clipping.
    pub gradient_norm: f64,
    /// The rate of the update.
    pub learning_rate: f64,
}

/// A model in training, held in memory: the [`Trainer`](crate::Trainer)'s step without its files.
pub struct Session<M> {
    /// Empty only during an update, which needs sole hold of the weights to change them in place.
    model: Option<Learnable<M>>,
    pub(crate) optimiser: Optimiser,
    /// One for each forward pass of an update.
    pub(crate) carries: Vec<Carry>,
    pub(crate) position: Position,
    stages: Vec<Stage>,
    config: TrainConfig,
    data: Arc<dyn Data>,
    seed: u64,
}

/// An update whose loss and gradient are known to be finite.
pub(crate) struct Pending {
    gradient: Gradient,
    carries: Vec<Carry>,
    report: Report,
}

impl<M: Method> Session<M> {
    /// The start of training. `seed` decides dropout and a method's own draws.
    pub fn new(model: M, data: Arc<dyn Data>, config: &TrainConfig, seed: u64) -> Result<Self> {
        config.check()?;
        let (stages, names) =
            (model.stages(), parameters::trainable(&model).into_iter().map(|(name, _)| name).collect::<Vec<_>>());
        require!(
            !stages.is_empty() && stages.iter().all(|stage| stage.updates_per_batch > 0),
            "the method needs a stage with updates"
        );
        let lists = [
            ("steps", config.stage_steps.len()),
            ("batch_sizes", config.stage_batch_sizes.len()),
            ("rates", config.stage_rates.len()),
        ];
        for (key, length) in lists {
            require!(
                length < stages.len(),
                "train.stage_{key} has {length} item(s), and this method has {} stage(s) before its last; shorten it",
                stages.len() - 1
            );
        }
        for stage in &stages {
            let frozen = || config.frozen.iter().chain(&stage.frozen);
            if let Some(part) = frozen().find(|part| !names.iter().any(|name| is_within(name, part))) {
                let mut parts: Vec<_> =
                    names.iter().map(|name| name.split('.').take(3).collect::<Vec<_>>().join(".")).collect();
                parts.dedup();
                return Err(Error::Input(format!(
                    "train.frozen names {part:?}, which the model lacks; its parts are {}",
                    parts.join(", ")
                )));
            }
            let trains = names.iter().any(|name| !frozen().any(|part| is_within(name, part)));
            require!(trains, "train.frozen leaves nothing to train; take a part out of it");
        }
        let (model, position) = (Some(Learnable { method: model }), Position::default());
        let mut session = Self {
            model,
            optimiser: Optimiser::default(),
            carries: Vec::new(),
            position,
            stages,
            config: config.clone(),
            data,
            seed,
        };
        session.change_model(|model| model);
        Ok(session)
    }

    /// Takes one update. After a stage's last, the next stage begins.
    pub fn step(&mut self) -> Result<Report> {
        self.enter_next_stage()?;
        let pending = self.prepare()?;
        Ok(self.apply(pending))
    }

    /// The model for inference, with the averaged weights if there are any.
    pub fn model(&self) -> M {
        self.optimiser.averaged(self.learnable().method.valid())
    }

    /// Measures that model on the validation split.
    pub fn validate(&self) -> Result<Evaluation> {
        InferenceStep::step(
            &Learnable { method: self.model() },
            (self.data.clone(), self.config.batch_size.max(self.settings().batch_size), self.position.stage),
        )
        .0
    }

    pub(crate) fn learnable(&self) -> &Learnable<M> {
        self.model.as_ref().expect("the model is back after each update")
    }

    pub(crate) fn stages(&self) -> &[Stage] {
        &self.stages
    }

    /// The settings of the present stage.
    pub(crate) fn settings(&self) -> TrainConfig {
        self.config.of_stage(self.position.stage)
    }

    /// Changes the weights, then gives gradients to the parts that the present stage trains.
    pub(crate) fn change_model(&mut self, change: impl FnOnce(M) -> M) {
        let frozen = || self.config.frozen.iter().chain(&self.stages[self.position.stage].frozen);
        let prepare = |model: Learnable<M>| {
            parameters::freeze(change(model.method.valid()).train(), |name| frozen().any(|part| is_within(name, part)))
        };
        self.model = self.model.take().map(|model| Learnable { method: prepare(model) });
    }

    /// Moves on if this stage is done and is not the last. Says whether there is an update to take.
    pub(crate) fn enter_next_stage(&mut self) -> Result<bool> {
        while self.position.stage_step >= self.settings().steps && self.position.stage + 1 < self.stages.len() {
            let optimiser = std::mem::take(&mut self.optimiser);
            (self.position.stage, self.position.stage_step) = (self.position.stage + 1, 0);
            self.carries.clear();
            self.change_model(|model| optimiser.averaged(model));
        }
        let unfinished = self.position.stage_step < self.settings().steps;
        if unfinished && self.position.stage_step == 0 {
            let begun = self.learnable().method.valid().begin_stage(self.position.stage, &*self.data)?;
            self.change_model(|_| begun);
        }
        Ok(unfinished)
    }

    fn batch_length(&self) -> u64 {
        (self.settings().batch_size * self.config.accumulation) as u64
    }

    /// Computes the next update, and changes nothing.
    pub(crate) fn prepare(&self) -> Result<Pending> {
        let Position { step: number, stage, stage_step, examples } = self.position;
        let (sequences, config) = (self.data.training(examples..examples + self.batch_length())?, self.settings());
        let tokens = |sequences: &[tacit_core::Sequence]| match self.stages[stage].rewarded {
            true => sequences.len() as f64,
            false => sequences.iter().map(|sequence| sequence.answer.len().max(1)).sum::<usize>() as f64,
        };
        let (mut gradient, mut tally, mut carries) = (Gradient::default(), Tally::default(), Vec::new());
        for (pass, part) in sequences.chunks(config.batch_size).enumerate() {
            let mut step = Step::training(self.seed, number);
            step.streams = step.streams.at(pass as u64);
            (step.stage, step.progress) = (stage, stage_step as f64 / config.steps as f64);
            step.update = stage_step % self.stages[stage].updates_per_batch;
            step.carry = self.carries.get(pass).cloned().unwrap_or_default();
            if let Some(before) = carries.last_mut() {
                hand_over(before, &mut step.carry);
            }
            let batch = Batch {
                sequences: part.to_vec(),
                share: tokens(part) / tokens(&sequences),
                step,
                data: self.data.clone(),
            };
            let output = TrainStep::step(self.learnable(), batch);
            tally.add(&output.item.losses?);
            gradient.add(self.learnable(), output.grads);
            carries.push(output.item.carry);
        }
        if let [first, .., last] = &mut carries[..] {
            hand_over(last, first);
        }
        let (loss, terms, figures) = tally.means();
        let gradient_norm = gradient.norm().map_or(0.0, Tensor::into_scalar::<f64>);
        require_finite(&terms, number + 1)?;
        if !gradient_norm.is_finite() {
            return Err(diverged(
                &format!("the gradient of the loss terms {:?}", terms.keys()),
                gradient_norm,
                number + 1,
            ));
        }
        Ok(Pending {
            gradient,
            carries,
            report: Report { loss, terms, figures, gradient_norm, learning_rate: config.rate_at(stage_step + 1) },
        })
    }

    pub(crate) fn apply(&mut self, Pending { gradient, carries, report }: Pending) -> Report {
        (self.position.step, self.position.stage_step, self.carries) =
            (self.position.step + 1, self.position.stage_step + 1, carries);
        let (step, norm, config) = (self.position.stage_step, report.gradient_norm, self.settings());
        let update = |model: Learnable<M>| Learnable {
            method: self.optimiser.update(model.method, gradient, norm, step, &config),
        };
        self.model = self.model.take().map(update);
        if step.is_multiple_of(self.stages[self.position.stage].updates_per_batch) {
            self.position.examples += self.batch_length();
        }
        report
    }
}

/// Moves what the passes share from one's carry to another's. Between updates the first holds it.
fn hand_over(from: &mut Carry, to: &mut Carry) {
    to.0.extend(from.0.extract_if(.., |name, _| name.starts_with(Carry::SHARED)));
}

pub(crate) fn require_finite(terms: &BTreeMap<&str, f64>, step: u64) -> Result<()> {
    match terms.iter().find(|(_, value)| !value.is_finite()) {
        Some((name, &value)) => Err(diverged(&format!("the loss term {name}"), value, step)),
        None => Ok(()),
    }
}

fn diverged(what: &str, value: f64, step: u64) -> Error {
    Error::Failure(format!(
        "{what} is {value} at step {step}; the last good checkpoint is kept, so resume with a lower train.learning_rate"
    ))
}
