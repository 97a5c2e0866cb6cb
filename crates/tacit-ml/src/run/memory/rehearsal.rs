//! A method's own code on copies of the longest example, under a meter. So every part of any method is counted.

use std::ops::Range;
use std::sync::Arc;

use burn::module::Module;
use tacit_core::{Data, Decoding, Method, Prediction, Result, Sequence, Step};
use tacit_data_core::Dataset;
use tacit_ops::Meter;
use tacit_train::{Session, TrainConfig};

use super::curve::Curve;
use crate::model::Model;
use crate::recipe::resolved::ResolvedRecipe;

/// How many of a task's fresh problems stand for all.
const DRAWN: u64 = 256;
/// Generation is slow, so only its start is measured. The rest adds only keys and values.
const GENERATED: usize = 2;

pub struct Rehearsal<'a> {
    pub meter: Meter,
    pub model: &'a Model,
    pub data: &'a Arc<Dataset>,
    pub recipe: &'a ResolvedRecipe,
    /// The bytes that may be taken.
    pub room: f64,
}

/// One sequence over and over. It never starts a reward program.
pub struct Repeated {
    sequence: Sequence,
    data: Arc<Dataset>,
    decoding: Option<Decoding>,
}

impl Repeated {
    pub fn new(sequence: Sequence, data: Arc<Dataset>) -> Self {
        Self { sequence, decoding: data.decoding(), data }
    }

    /// The same with answers that are all sampled to this length.
    pub fn sampling(mut self, tokens: usize) -> Self {
        for decoding in self.decoding.iter_mut() {
            (decoding.max_tokens, decoding.stop_at_end) = (tokens, false);
        }
        self
    }
}

impl Data for Repeated {
    fn training(&self, range: Range<u64>) -> Result<Vec<Sequence>> {
        Ok(range.map(|_| self.sequence.clone()).collect())
    }

    fn validation(&self) -> &[Sequence] {
        &[]
    }

    fn decoding(&self) -> Option<Decoding> {
        self.decoding.clone()
    }

    /// Equal rewards would give no advantage, and so no backward pass.
    fn rewards(&self, answers: &[(&Sequence, &Prediction)]) -> Result<Vec<Option<f64>>> {
        Ok((0..answers.len()).map(|index| Some((index % 2) as f64)).collect())
    }

    fn is_right(&self, sequence: &Sequence, prediction: &Prediction) -> Option<bool> {
        self.data.is_right(sequence, prediction)
    }
}

/// The longest without its reasoning steps and, if that is another, the longest with them. Only some methods read steps.
fn longest<'a>(sequences: impl IntoIterator<Item = &'a Sequence, IntoIter: Clone>) -> Vec<Sequence> {
    let plain = |it: &&Sequence| it.prompt.length() + it.answer.len();
    let whole = |it: &&Sequence| plain(it) + it.steps.iter().map(Vec::len).sum::<usize>();
    let sequences = sequences.into_iter();
    let mut found: Vec<_> =
        sequences.clone().max_by_key(plain).into_iter().chain(sequences.max_by_key(whole)).collect();
    found.dedup();
    found.into_iter().cloned().collect()
}

/// The longest of the first `examples` that training takes.
pub fn longest_trained(data: &Dataset, examples: u64) -> Result<Vec<Sequence>> {
    Ok(match data.train_len() as u64 {
        0 => longest(&data.training(0..examples.min(DRAWN))?),
        stored if examples < stored.min(100 * DRAWN) => longest(&data.training(0..examples)?),
        _ => longest(&data.longest_trained()?),
    })
}

// A method's error ends a curve early. Training then meets the same error, and reports it.
impl Rehearsal<'_> {
    /// One update of `stage` on up to `most` rows, and the number of parameters that it trains.
    pub fn training(&self, longest: &[Sequence], stage: usize, most: usize) -> (Curve, usize) {
        let (curves, trained): (Vec<_>, Vec<_>) = longest.iter().map(|it| self.training_on(it, stage, most)).unzip();
        (Curve::highest(curves), trained.into_iter().max().unwrap_or(0))
    }

    fn training_on(&self, sequence: &Sequence, stage: usize, most: usize) -> (Curve, usize) {
        let data = Arc::new(Repeated::new(sequence.clone(), self.data.clone()));
        let mut trained = 0;
        let curve = Curve::measure(most, self.room, |rows| {
            let mut config: TrainConfig = self.recipe.train.clone();
            config.batch_size = rows;
            config.accumulation = 1;
            config.stage_batch_sizes.clear();
            let update = || Session::new(self.model.clone(), data.clone(), &config, 0)?.rehearse(stage);
            let (parameters, bytes) = self.meter.peak_bytes(update);
            trained = trained.max(parameters.ok()?);
            Some(bytes)
        });
        (curve, trained)
    }

    /// The loss and generation on up to `most` held-out rows.
    pub fn evaluation(&self, most: usize) -> Curve {
        let longest = longest(self.data.validation().iter().chain(self.data.test()));
        Curve::highest(longest.into_iter().map(|sequence| self.evaluation_on(sequence, most)))
    }

    fn evaluation_on(&self, sequence: Sequence, most: usize) -> Curve {
        let data = Repeated::new(sequence, self.data.clone());
        let model = self.model.valid();
        let shape = &self.recipe.model;
        let mut decoding = self.recipe.decoding();
        let cached =
            2 * 4 * shape.layers * shape.key_heads() * shape.head_channels() * decoding.max_tokens.min(shape.context);
        decoding.max_tokens = decoding.max_tokens.min(GENERATED);
        Curve::measure(most, self.room, |rows| {
            let batch = vec![data.sequence.clone(); rows];
            let loss = || {
                let mut step = Step::evaluation();
                step.stage = model.stages().len() - 1;
                step.data = Some(&data);
                !data.sequence.answer.is_empty() && model.loss(&batch, &mut step).is_ok()
            };
            let generation = || tacit_train::predict(&model, &Sequence::prompts(&batch), &decoding, rows).is_ok();
            let generating =
                data.sequence.source.as_ref().map(|_| self.meter.peak_bytes(generation).1 + (rows * cached) as u64);
            Some(self.meter.peak_bytes(loss).1.max(generating.unwrap_or(0)))
        })
    }
}
