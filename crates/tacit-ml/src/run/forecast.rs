//! What training will take, by timing a little of it on a copy of the model.

use std::sync::Arc;
use std::time::Instant;

use burn::module::Module;
use serde::Serialize;
use tacit_core::{Data, Method, Result, Sequence, Step};
use tacit_data_core::Dataset;
use tacit_train::Session;

use crate::data::summary::{DataSummary, tokens_in};
use crate::devices::peak_memory_mb;
use crate::eval::measure::TIMED_FOR;
use crate::model::Model;
use crate::recipe::resolved::ResolvedRecipe;
use crate::statistics::mean;

const MOST_TIMED_STEPS: u64 = 500;
/// Measuring latency takes about as long as answering this many more prompts in batches.
const LATENCY_ROWS: f64 = 100.0;
/// Over many uneven batches the allocator comes to hold up to this much more than for the largest alone.
const MOST_GROWTH: f64 = 1.3;
/// The examples among whose batches the one with the most tokens is looked for.
const SEARCHED_ROWS: u64 = 50_000;

/// What a run will take. It serialises to what `tacit train --dry-run --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Forecast {
    /// The updates, in all stages.
    pub steps: u64,
    /// The tokens of the prompts and answers that they are taken on.
    pub tokens: u64,
    /// The passes over the training split; `None` where a task gives fresh problems.
    pub epochs: Option<f64>,
    /// The time from reading the data to testing, unless training stops early.
    pub seconds: f64,
    /// The most memory that the process will hold, where the system tells. On a GPU, that is the host's alone.
    pub peak_memory_mb: Option<u64>,
    /// The model's size.
    pub parameters: usize,
}

/// Measured times, in seconds.
pub struct Costs {
    /// Of a step in each stage; 0 for one that is skipped.
    pub steps: Vec<f64>,
    pub validation: f64,
    /// How many validations the test is worth.
    pub test: f64,
}

pub struct Probe<'a> {
    pub recipe: &'a ResolvedRecipe,
    pub model: &'a Model,
    pub data: &'a Arc<Dataset>,
}

impl Probe<'_> {
    /// Times each stage's steps for about `seconds` in all, and a part of validation.
    pub fn costs(&self, seconds: f64) -> Result<Costs> {
        let stages = self.model.stages().len();
        let step = |stage| match self.recipe.train.of_stage(stage).steps {
            0 => Ok(0.0),
            _ => self.step(stage, seconds / stages as f64, self.data.clone()),
        };
        let rows = self.data.validation().len();
        let batch = self.recipe.train.batch_size.min(rows);
        let row = self.answering(&self.data.validation()[..batch])? / batch as f64;
        let tested = (self.data.test().len() * self.recipe.eval.samples as usize) as f64;
        let latency =
            self.data.decoding().map_or(0.0, |_| LATENCY_ROWS.min(5.0 * tested).min(TIMED_FOR.as_secs_f64() / row));
        Ok(Costs {
            steps: (0..stages).map(step).collect::<Result<_>>()?,
            validation: row * rows as f64,
            test: (tested + latency) / rows as f64,
        })
    }

    fn step(&self, stage: usize, seconds: f64, data: Arc<dyn Data>) -> Result<f64> {
        let mut config = self.recipe.train.clone();
        // A stage may need the earlier ones to have begun, so each of those gets a step that is not timed.
        let earlier: Vec<_> = (0..stage).map(|at| config.of_stage(at).steps.min(1)).collect();
        config.stage_steps = [&earlier[..], &[MOST_TIMED_STEPS]].concat();
        config.stage_steps.resize(self.model.stages().len(), 0);
        config.steps = config.stage_steps.pop().unwrap_or(0);
        config.decay_start = 0;
        let mut session = Session::new(self.model.clone(), data, &config, 0)?;
        for _ in 0..earlier.iter().sum() {
            tacit_ops::on_pool(|| session.step())?;
        }
        let mut times = Vec::new();
        while times.len() < 2 || (times.iter().sum::<f64>() < seconds && (times.len() as u64) < MOST_TIMED_STEPS) {
            let start = Instant::now();
            tacit_ops::on_pool(|| session.step())?;
            times.push(start.elapsed().as_secs_f64());
        }
        // The first steps also fill caches, and on a GPU compile kernels.
        Ok(mean(&times[times.len().div_ceil(4)..]))
    }

    /// The seconds of the loss and the answers for one batch, written as far as a trained model would write them.
    fn answering(&self, batch: &[Sequence]) -> Result<f64> {
        let model = self.model.valid();
        let answered: Vec<_> = batch.iter().filter(|sequence| !sequence.answer.is_empty()).cloned().collect();
        let start = Instant::now();
        if !answered.is_empty() {
            let mut step = Step::evaluation();
            step.stage = model.stages().len() - 1;
            step.data = Some(&**self.data);
            tacit_ops::on_pool(|| model.loss(&answered, &mut step))?;
        }
        if let Some(mut decoding) = self.data.decoding() {
            let longest = answered.iter().map(|sequence| sequence.answer.len()).max();
            decoding.max_tokens = longest.unwrap_or(usize::MAX).min(decoding.max_tokens);
            tacit_train::predict(&model, &Sequence::prompts(batch), &decoding, batch.len())?;
        }
        Ok(start.elapsed().as_secs_f64())
    }

    /// The whole run, of which `spent` seconds have gone on reading the data. With a time `limit`, it takes that.
    /// `as_if_even` is the memory that it would take if all rows were the longest.
    pub fn forecast(&self, spent: f64, limit: Option<f64>, as_if_even: Option<u64>) -> Result<Forecast> {
        let train = &self.recipe.train;
        let costs = self.costs(5.0)?;
        let stages = self.model.stages();
        let lengths = || (0..stages.len()).map(|stage| train.of_stage(stage));
        let steps: u64 = lengths().map(|stage| stage.steps).sum();
        let batches =
            lengths().zip(&stages).map(|(own, stage)| (own.steps.div_ceil(stage.updates_per_batch), own.batch_size));
        let examples = batches.map(|(count, rows)| count as f64 * (rows * train.accumulation) as f64).sum::<f64>();
        let validations = lengths().filter(|stage| stage.steps > 0).count() as u64
            + (steps - 1).checked_div(train.validate_every).unwrap_or(0);
        let training: f64 = lengths().zip(&costs.steps).map(|(stage, cost)| stage.steps as f64 * cost).sum();
        self.hold_the_most(examples as u64)?;
        Ok(Forecast {
            steps,
            tokens: (examples * DataSummary::of(self.data)?.tokens) as u64,
            epochs: (self.data.train_len() > 0).then(|| examples / self.data.train_len() as f64),
            seconds: limit.unwrap_or(spent + training + (validations as f64 + costs.test) * costs.validation),
            peak_memory_mb: peak_memory_mb()
                .map(|held| held.midpoint(as_if_even.unwrap_or(0)).clamp(held, (MOST_GROWTH * held as f64) as u64)),
            parameters: self.model.num_params(),
        })
    }

    /// Takes the largest batches of training and of the test, so that the process's peak is the run's.
    fn hold_the_most(&self, examples: u64) -> Result<()> {
        let train = &self.recipe.train;
        let stage = (0..self.model.stages().len()).rfind(|&stage| train.of_stage(stage).steps > 0).unwrap_or(0);
        let rows = train.of_stage(stage).batch_size as u64;
        let searched = if self.data.train_len() == 0 { rows } else { examples.min(SEARCHED_ROWS) };
        let mut largest = (0, 0);
        for start in (0..searched).step_by(rows as usize) {
            largest = largest.max((self.data.training(start..start + rows)?.iter().map(tokens_in).sum(), start));
        }
        self.step(stage, 0.0, Arc::new(OneBatch { start: largest.1, data: self.data.clone() }))?;
        let mut test = self.data.test().to_vec();
        test.sort_by_key(|sequence| std::cmp::Reverse(tokens_in(sequence)));
        self.answering(&test[..test.len().min(self.recipe.eval.batch_size)]).map(drop)
    }
}

/// The same examples in every batch.
struct OneBatch {
    start: u64,
    data: Arc<Dataset>,
}

impl Data for OneBatch {
    fn training(&self, range: std::ops::Range<u64>) -> Result<Vec<Sequence>> {
        self.data.training(self.start..self.start + range.end - range.start)
    }

    fn validation(&self) -> &[Sequence] {
        &[]
    }

    fn decoding(&self) -> Option<tacit_core::Decoding> {
        self.data.decoding()
    }

    fn rewards(&self, answers: &[(&Sequence, &tacit_core::Prediction)]) -> Result<Vec<Option<f64>>> {
        self.data.rewards(answers)
    }

    fn is_right(&self, sequence: &Sequence, prediction: &tacit_core::Prediction) -> Option<bool> {
        self.data.is_right(sequence, prediction)
    }
}
