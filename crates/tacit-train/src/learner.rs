//! Adapts a [`Method`] to burn-train's model traits.

use std::collections::BTreeMap;
use std::sync::Arc;

use burn::optim::GradientsParams;
use burn::prelude::*;
use burn::tensor::ExecutionError;
use burn::train::{InferenceStep, ItemLazy, TrainOutput, TrainStep};
use tacit_core::{Carry, Data, Losses, Method, Result, Sequence, Step, Term};

use crate::{Evaluation, Team};

#[derive(Module, Debug)]
pub struct Learnable<M> {
    pub method: M,
}

/// The number of targets of each loss term.
pub type Counts = BTreeMap<String, usize>;
/// Sums a shard's target counts over all shards of the batch.
pub type SumCounts = Box<dyn FnOnce(Result<Counts>) -> Result<Counts> + Send>;

/// One shard of one micro-batch.
pub struct Batch {
    pub sequences: Vec<Sequence>,
    /// The micro-batch's weight in the update.
    pub share: f64,
    pub step: Step<'static>,
    pub data: Arc<dyn Data>,
    pub sum_counts: SumCounts,
}

/// The result of a [`Batch`]; in a training event, only the loss to display.
pub struct Item {
    pub losses: Result<Losses>,
    pub carry: Carry,
    pub shown_loss: f64,
}

impl Item {
    pub fn showing(loss: f64) -> Self {
        Self { losses: Ok(Losses::default()), carry: Carry::default(), shown_loss: loss }
    }
}

impl ItemLazy for Item {
    fn sync(self) -> Result<Self, ExecutionError> {
        Ok(self)
    }
}

impl<M: Method> TrainStep for Learnable<M> {
    type Input = Batch;
    type Output = Item;

    fn step(&self, batch: Batch) -> TrainOutput<Item> {
        let mut step: Step<'_> = batch.step;
        step.data = Some(&*batch.data);
        let losses = self.method.loss(&batch.sequences, &mut step);
        let count = |term: &Term| (term.name.into(), term.count);
        let own = losses.as_ref().map(|losses| add_up(losses.terms().iter().map(count))).map_err(Clone::clone);
        let (losses, total) = match ((batch.sum_counts)(own.clone()), own) {
            // A term is a mean over the targets of all shards.
            (Ok(all), Ok(own)) => {
                let share = |term: &Term| own[term.name] as f64 / all[term.name] as f64;
                (losses.clone(), losses.ok().and_then(|losses| losses.scaled(share).total()))
            }
            (Err(error), _) | (_, Err(error)) => (Err(error), None),
        };
        let item = Item { losses, carry: step.carry, shown_loss: 0.0 };
        match total.filter(|total| total.is_autodiff() && total.is_tracked()) {
            Some(total) => TrainOutput::new(self, (total * batch.share).backward(), item),
            None => TrainOutput { grads: GradientsParams::new(), item },
        }
    }
}

pub fn add_up(counts: impl IntoIterator<Item = (String, usize)>) -> Counts {
    let mut total = Counts::new();
    counts.into_iter().for_each(|(name, count)| *total.entry(name).or_default() += count);
    total
}

/// The outcome of a validation.
pub struct Validated(pub Result<Evaluation>);

impl ItemLazy for Validated {
    fn sync(self) -> Result<Self, ExecutionError> {
        Ok(self)
    }
}

impl<M: Method> InferenceStep for Learnable<M> {
    /// The data, the batch size, the stage, and the data-parallel group.
    type Input = (Arc<dyn Data>, usize, usize, Team);
    type Output = Validated;

    fn step(&self, (data, batch_size, stage, team): Self::Input) -> Validated {
        Validated(crate::evaluation::in_stage(
            &self.method,
            &*data,
            data.validation(),
            data.decoding().filter(|_| self.method.stages()[stage].answers).as_ref(),
            batch_size,
            stage,
            &team,
        ))
    }
}
