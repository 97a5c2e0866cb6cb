use std::collections::BTreeMap;

use burn::module::ModuleDisplay;
use burn::prelude::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::parameters::Flat;
use crate::{
    Budget, Data, Decoding, Error, Losses, Prediction, Prompt, Result, RunningBatch, Sequence, Streams, Token, View,
};

/// A model with its training objective and its way of generating: all that the trainer needs.
///
/// It supports four kinds of training: one loss per batch; several updates per batch, with state kept in
/// [`Step::carry`]; reinforcement learning, which samples answers and scores them with [`Step::rewards`]; and several
/// [`Stage`]s in order, each with its own frozen parameters.
pub trait Method: Module + ModuleDisplay + Send + Sync + 'static {
    /// The training loss on a batch. Seed all randomness from `step.streams`, so that a resumed run is reproducible.
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses>;

    /// Generates a continuation of each prompt. Call it on `model.valid()`.
    #[doc(alias = "generate")]
    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>>;

    /// For a method that writes token by token: an empty batch whose rows get the logits that `predict` chooses from.
    ///
    /// With it, answers stream and requests join a batch as they come. Call it on `model.valid()`.
    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        None
    }

    /// The amounts of thinking that can be changed after training.
    fn budgets(&self) -> Vec<Budget> {
        Vec::new()
    }

    /// The model with another amount of one of its [`Self::budgets`]. The amount must have passed [`Budget::check`].
    #[must_use]
    fn with_budget(self, _name: &str, _amount: usize) -> Self {
        self
    }

    /// The stages of training, in order.
    fn stages(&self) -> Vec<Stage> {
        vec![Stage::new("train")]
    }

    /// Sets what a stage needs before its first update, such as statistics of `data`. It gets `model.valid()`.
    ///
    /// A run that resumes just there calls it again, so a second call must change nothing. A skipped stage has none.
    fn begin_stage(self, _stage: usize, _data: &dyn Data) -> Result<Self> {
        Ok(self)
    }

    /// The model at a level of its stage's curriculum; see [`Stage::last_level`]. A new model is at the last level.
    #[must_use]
    fn at_level(self, _level: usize) -> Self {
        self
    }

    /// Like `predict`, with the model's thoughts taken away or replaced. `None` if it has none to change.
    fn predict_ablated(
        &self,
        _prompts: &[Prompt],
        _ablation: Ablation<'_>,
        _decoding: &Decoding,
    ) -> Result<Option<Vec<Prediction>>> {
        Ok(None)
    }

    /// Each prompt's latent reasoning, decoded to tokens. Empty if the method cannot decode it.
    fn thoughts(&self, _prompts: &[Prompt], _decoding: &Decoding) -> Result<Vec<Vec<Token>>> {
        Ok(Vec::new())
    }

    /// Visualisations of the model's reasoning on one example, for a report. Call it on `model.valid()`. They may use
    /// the reference answer.
    fn views(&self, _sequence: &Sequence, _decoding: &Decoding) -> Result<Vec<View>> {
        Ok(Vec::new())
    }

    /// Method-specific evaluation metrics. Unlike `predict`, they may use the reference answers.
    #[doc(alias = "metrics")]
    fn figures(&self, _examination: &Examination<'_>) -> Result<Figures> {
        Ok(Figures::new())
    }

    /// The method-specific metrics that need no generation, and so also apply to plain text.
    fn probe(&self, _sequences: &[Sequence], _batch_size: usize) -> Result<Figures> {
        Ok(Figures::new())
    }
}

/// A change to a model's thoughts, which shows whether its answers rest on them.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub enum Ablation<'a> {
    /// It answers without them.
    Removed,
    /// It answers from those that it has on these other prompts, one for each of its own.
    Swapped(&'a [Prompt]),
}

/// Metrics by name.
#[doc(alias = "Metrics")]
pub type Figures = BTreeMap<&'static str, f64>;

/// The input of [`Method::figures`]: held-out sequences, and whether `predict` got each one right.
#[doc(alias = "evaluation set")]
#[non_exhaustive]
pub struct Examination<'a> {
    /// The sequences, in batches.
    pub batches: Vec<&'a [Sequence]>,
    /// Whether each one's prediction was right.
    pub verdicts: &'a [bool],
    /// The settings with which the predictions were generated.
    pub decoding: &'a Decoding,
    data: &'a dyn Data,
}

impl<'a> Examination<'a> {
    /// Collects these inputs. `data` judges further answers in [`Self::accuracy`].
    pub fn new(batches: Vec<&'a [Sequence]>, verdicts: &'a [bool], decoding: &'a Decoding, data: &'a dyn Data) -> Self {
        Self { batches, verdicts, decoding, data }
    }

    /// The accuracy of another way of generating, such as an ablation, on the same sequences.
    pub fn accuracy(&self, answer: impl Fn(&[Sequence]) -> Result<Vec<Prediction>>) -> Result<f64> {
        let mut right = 0;
        for batch in &self.batches {
            right += self.data.verdicts(batch, &answer(batch)?)?.iter().filter(|&&right| right == Some(true)).count();
        }
        Ok(right as f64 / self.verdicts.len() as f64)
    }
}

/// A phase of training with its own optimiser state and learning-rate schedule.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stage {
    /// Its name in metrics.
    pub name: &'static str,
    /// The frozen parameters, by name or a dotted prefix of it.
    pub frozen: Vec<String>,
    /// The optimiser steps taken on each batch before the next is drawn.
    pub updates_per_batch: u64,
    /// Whether the model can generate answers in this stage. If not, validation measures only the loss.
    pub answers: bool,
    /// Whether this is a reinforcement-learning stage. The trainer then saves the weights that it starts from, to
    /// measure the gain, and weights micro-batches by their number of prompts rather than of answer tokens.
    pub rewarded: bool,
    /// Above 0, the stage is a curriculum. The trainer takes the model from level 0 to this one with
    /// [`Method::at_level`], under one learning-rate schedule.
    pub last_level: usize,
}

impl Stage {
    /// A stage that trains every parameter, with one update per batch.
    pub fn new(name: &'static str) -> Self {
        Self { name, frozen: Vec::new(), updates_per_batch: 1, answers: true, rewarded: false, last_level: 0 }
    }

    /// Freezes these parameters in the stage.
    pub fn freezing<'a>(self, parts: impl IntoIterator<Item = &'a str>) -> Self {
        Self { frozen: parts.into_iter().map(String::from).collect(), ..self }
    }

    /// Makes the stage a curriculum of the levels 0 to `last_level`.
    pub fn with_levels(self, last_level: usize) -> Self {
        Self { last_level, ..self }
    }

    /// A stage that only prepares the model for a later one, so validation generates no answers.
    pub fn preparing(name: &'static str) -> Self {
        Self { answers: false, ..Self::new(name) }
    }
}

/// The context of one training or evaluation step: its seed, stage, progress and carried state.
#[non_exhaustive]
pub struct Step<'a> {
    /// This step's seeded random generators.
    #[doc(alias = "rng")]
    pub streams: Streams,
    /// False in evaluation, where dropout is off.
    pub training: bool,
    /// The index of the stage.
    pub stage: usize,
    /// The fraction of the stage that is done, from 0 to 1, for a method's own schedules.
    pub progress: f64,
    /// The number of updates already taken on this batch.
    pub update: u64,
    /// State kept from the previous step.
    pub carry: Carry,
    /// The data, whose verifier gives rewards.
    pub data: Option<&'a dyn Data>,
    /// In data-parallel training, how many rows of the global batch come before and after this device's.
    others: [usize; 2],
}

impl Step<'_> {
    /// A training step in a loop of your own.
    pub fn training(seed: u64, number: u64) -> Self {
        let streams = Streams::new(seed).at(number);
        let carry = Carry::default();
        Self { streams, training: true, stage: 0, progress: 0.0, update: 0, carry, data: None, others: [0, 0] }
    }

    /// This step for one shard of a global batch, which has `before` rows before the shard and `after` rows after it.
    pub fn between(self, before: usize, after: usize) -> Self {
        Self { streams: self.streams.starting_at(before), others: [before, after], ..self }
    }

    /// For a shard of `rows` rows, the index of its first row in the global batch, and the global batch size.
    pub fn place(&self, rows: usize) -> (usize, usize) {
        (self.others[0], self.others[0] + rows + self.others[1])
    }

    /// A step that only measures the loss.
    pub fn evaluation() -> Self {
        Self { training: false, progress: 1.0, ..Self::training(0, 0) }
    }

    /// The random generator for dropout in forward pass number `pass`; `None` in evaluation.
    pub fn dropout(&self, pass: u64) -> Option<Streams> {
        self.training.then(|| self.streams.named("dropout").at(pass))
    }

    /// The random generator for one example of the batch. Data-parallel training gives the same result as one device if
    /// the method seeds its random draws with this. In evaluation the seed depends only on the sequence, so that the
    /// loss does not depend on batching.
    pub fn of_row(&self, row: usize, sequence: &Sequence) -> Streams {
        if self.training {
            return self.streams.row(row);
        }
        sequence.answer.iter().fold(sequence.prompt.streams(self.streams), |streams, &token| streams.at(token as u64))
    }

    /// The reward of each prediction, from [`Data::rewards`].
    pub fn rewards(&self, answers: &[(&Sequence, &Prediction)]) -> Result<Vec<f64>> {
        let rewards = self.data.map(|data| data.rewards(answers)).transpose()?;
        (rewards.and_then(|rewards| rewards.into_iter().collect()))
            .ok_or_else(|| Error::Input("this method needs rewards; give it data with answers".into()))
    }
}

/// Named tensors kept from one step to the next. They are detached, and saved in checkpoints.
#[doc(alias = "recurrent state")]
#[derive(Clone, Debug, Default)]
pub struct Carry(pub BTreeMap<String, Flat>);

impl Carry {
    /// Each micro-batch of an update has its own carry, but names with this prefix are shared by all of them.
    pub const SHARED: &str = "shared/";

    /// Keeps a tensor for the next step.
    pub fn put<const D: usize>(&mut self, name: &str, tensor: Tensor<D>) {
        self.0.insert(name.into(), Flat::new(tensor.without_autodiff()));
    }

    /// Keeps plain data for the next step, as the bytes of its JSON. Large arrays are better kept as tensors.
    pub fn put_record(&mut self, name: &str, record: &impl Serialize, device: &Device) {
        let bytes = serde_json::to_vec(record).expect("a record is plain data");
        self.put(name, Tensor::<1>::from_data(&bytes.into_iter().map(f32::from).collect::<Vec<_>>()[..], device));
    }

    /// A copy of a stored record, if there is one of this name and type.
    pub fn record<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        let bytes: Vec<u8> =
            tacit_ops::read(self.0.get(name)?.values.clone()).into_iter().map(|byte| byte as u8).collect();
        serde_json::from_slice(&bytes).ok()
    }

    /// A copy of a stored tensor.
    pub fn get<const D: usize>(&self, name: &str) -> Option<Tensor<D>> {
        self.0.get(name).cloned().map(Flat::into_tensor)
    }

    /// Removes and returns a stored tensor.
    pub fn take<const D: usize>(&mut self, name: &str) -> Option<Tensor<D>> {
        self.0.remove(name).map(Flat::into_tensor)
    }
}
