use std::collections::BTreeMap;

use burn::module::ModuleDisplay;
use burn::prelude::*;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::parameters::Flat;
use crate::{Data, Decoding, Error, Losses, Prediction, Prompt, Result, Sequence, Streams, Token, View};

/// A model with its objective and its way of answering: all that the trainer needs.
///
/// It covers four shapes of training: one loss for each batch; several updates on a batch with
/// [`Step::carry`] between them; rolling out, scoring with [`Step::rewards`], then updating; and
/// [`Stage`]s in order, each with its frozen parts.
pub trait Method: Module + ModuleDisplay + Send + Sync + 'static {
    /// The objective on a batch. Draw all randomness from `step.streams`.
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses>;

    /// Continues each prompt. Call it on `model.valid()`.
    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>>;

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

    /// For each prompt, the hidden reasoning behind its prediction, read as tokens. Empty if it cannot be read.
    fn thoughts(&self, _prompts: &[Prompt], _decoding: &Decoding) -> Result<Vec<Vec<Token>>> {
        Ok(Vec::new())
    }

    /// Pictures of how it thinks about one example, for a report. Call it on `model.valid()`. They may look at the answer.
    fn views(&self, _sequence: &Sequence, _decoding: &Decoding) -> Result<Vec<View>> {
        Ok(Vec::new())
    }

    /// The method's own measurements of a trained model. Unlike `predict`, they may look at answers.
    fn figures(&self, _examination: &Examination<'_>) -> Result<Figures> {
        Ok(Figures::new())
    }

    /// Those of its measurements that generate nothing, and so apply to running text too.
    fn probe(&self, _sequences: &[Sequence], _batch_size: usize) -> Result<Figures> {
        Ok(Figures::new())
    }
}

/// Measurements by name.
pub type Figures = BTreeMap<&'static str, f64>;

/// Held-out sequences with answers, and what `predict` made of them.
#[non_exhaustive]
pub struct Examination<'a> {
    /// The sequences, in batches.
    pub batches: Vec<&'a [Sequence]>,
    /// Whether each one's prediction was right.
    pub verdicts: &'a [bool],
    /// How those were generated.
    pub decoding: &'a Decoding,
    data: &'a dyn Data,
}

impl<'a> Examination<'a> {
    /// An examination in which `data` judges answers.
    pub fn new(batches: Vec<&'a [Sequence]>, verdicts: &'a [bool], decoding: &'a Decoding, data: &'a dyn Data) -> Self {
        Self { batches, verdicts, decoding, data }
    }

    /// The share that another way of answering a batch gets right.
    pub fn accuracy(&self, answer: impl Fn(&[Sequence]) -> Result<Vec<Prediction>>) -> Result<f64> {
        let mut right = 0;
        for batch in &self.batches {
            right += self.data.verdicts(batch, &answer(batch)?)?.iter().filter(|&&right| right == Some(true)).count();
        }
        Ok(right as f64 / self.verdicts.len() as f64)
    }
}

/// A span of training with its own optimiser state and learning-rate schedule.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stage {
    /// Its name in metrics.
    pub name: &'static str,
    /// Parts that stay as they are, by parameter name or a dotted prefix of it.
    pub frozen: Vec<String>,
    /// The steps taken on each batch before the next is drawn.
    pub updates_per_batch: u64,
    /// Whether `predict` means anything yet. If not, validation measures only the loss.
    pub answers: bool,
    /// Whether it learns from rewards. The trainer then keeps the weights that it starts from, to measure its
    /// gain, and weighs the passes of an update by their prompts and not their answers.
    pub rewarded: bool,
}

impl Stage {
    /// A stage that trains everything, one step to a batch.
    pub fn new(name: &'static str) -> Self {
        Self { name, frozen: Vec::new(), updates_per_batch: 1, answers: true, rewarded: false }
    }

    /// The same stage, in which these parts stay as they are.
    pub fn freezing<'a>(self, parts: impl IntoIterator<Item = &'a str>) -> Self {
        Self { frozen: parts.into_iter().map(String::from).collect(), ..self }
    }

    /// A stage that only prepares the model for a later one.
    pub fn preparing(name: &'static str) -> Self {
        Self { answers: false, ..Self::new(name) }
    }
}

/// What a method may know about the step that it is in.
#[non_exhaustive]
pub struct Step<'a> {
    /// This step's randomness.
    pub streams: Streams,
    /// False in evaluation, where dropout is off.
    pub training: bool,
    /// The index of the stage.
    pub stage: usize,
    /// The share of the stage that is done, from 0 to 1, for a method's own schedules.
    pub progress: f64,
    /// The steps already taken on this batch.
    pub update: u64,
    /// What the step before left behind.
    pub carry: Carry,
    /// The data, whose verifier gives rewards.
    pub data: Option<&'a dyn Data>,
    /// The rows of the batch that other devices have, before and after these.
    others: [usize; 2],
}

impl Step<'_> {
    /// A training step in a loop of your own.
    pub fn training(seed: u64, number: u64) -> Self {
        let streams = Streams::new(seed).at(number);
        let carry = Carry::default();
        Self { streams, training: true, stage: 0, progress: 0.0, update: 0, carry, data: None, others: [0, 0] }
    }

    /// The same step for a part of a batch, which has this many rows before and after it.
    pub fn between(self, before: usize, after: usize) -> Self {
        Self { streams: self.streams.starting_at(before), others: [before, after], ..self }
    }

    /// For the `rows` that a method was given, the index of the first in the whole batch, and that batch's size.
    pub fn place(&self, rows: usize) -> (usize, usize) {
        (self.others[0], self.others[0] + rows + self.others[1])
    }

    /// A step that only measures the loss.
    pub fn evaluation() -> Self {
        Self { training: false, progress: 1.0, ..Self::training(0, 0) }
    }

    /// The streams for the dropout of one forward pass; `None` in evaluation.
    pub fn dropout(&self, pass: u64) -> Option<Streams> {
        self.training.then(|| self.streams.named("dropout").at(pass))
    }

    /// The streams of one row of the batch. In evaluation they follow from the sequence alone, so
    /// that a measured loss does not depend on how the data is batched.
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

/// Named tensors that last from one step to the next. They hold no gradient, and are checkpointed.
#[derive(Clone, Debug, Default)]
pub struct Carry(pub BTreeMap<String, Flat>);

impl Carry {
    /// Each forward pass of an update has a carry of its own, but all of them share the names that start with this.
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

    /// A record that was kept, if there is one of this type. It stays.
    pub fn record<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        let bytes: Vec<u8> =
            tacit_ops::read(self.0.get(name)?.values.clone()).into_iter().map(|byte| byte as u8).collect();
        serde_json::from_slice(&bytes).ok()
    }

    /// A tensor that was kept. It stays.
    pub fn get<const D: usize>(&self, name: &str) -> Option<Tensor<D>> {
        self.0.get(name).cloned().map(Flat::into_tensor)
    }

    /// Takes out a tensor that was kept.
    pub fn take<const D: usize>(&mut self, name: &str) -> Option<Tensor<D>> {
        self.0.remove(name).map(Flat::into_tensor)
    }
}
