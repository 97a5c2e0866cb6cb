//! A [`Method`] in the shape that burn-train asks of a model.

use std::sync::Arc;

use burn::optim::GradientsParams;
use burn::prelude::*;
use burn::tensor::ExecutionError;
use burn::train::{InferenceStep, ItemLazy, TrainOutput, TrainStep};
use tacit_core::{Carry, Data, Losses, Method, Result, Sequence, Step};

use crate::Evaluation;

#[derive(Module, Debug)]
pub struct Learnable<M> {
    pub method: M,
}

/// One forward pass of an update.
pub struct Batch {
    pub sequences: Vec<Sequence>,
    /// Its share of the update.
    pub share: f64,
    pub step: Step<'static>,
    pub data: Arc<dyn Data>,
}

/// What came of a [`Batch`], or in an event the loss to display.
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
        let total =
            losses.as_ref().ok().and_then(Losses::total).filter(|total| total.is_autodiff() && total.is_tracked());
        let item = Item { losses, carry: step.carry, shown_loss: 0.0 };
        match total {
            Some(total) => TrainOutput::new(self, (total * batch.share).backward(), item),
            None => TrainOutput { grads: GradientsParams::new(), item },
        }
    }
}

/// The outcome of a validation.
pub struct Validated(pub Result<Evaluation>);

impl ItemLazy for Validated {
    fn sync(self) -> Result<Self, ExecutionError> {
        Ok(self)
    }
}

impl<M: Method> InferenceStep for Learnable<M> {
    /// The data, the batch size and the stage.
    type Input = (Arc<dyn Data>, usize, usize);
    type Output = Validated;

    fn step(&self, (data, batch_size, stage): Self::Input) -> Validated {
        Validated(crate::evaluation::in_stage(
            &self.method,
            &*data,
            data.validation(),
            data.decoding().filter(|_| self.method.stages()[stage].answers).as_ref(),
            batch_size,
            stage,
        ))
    }
}
