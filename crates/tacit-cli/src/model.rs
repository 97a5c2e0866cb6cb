//! Any method behind one type, so that the commands are written once.

use std::path::Path;
use std::sync::Arc;

use burn::prelude::*;
use tacit_core::parameters::{self, Flat};
use tacit_core::{Data, Decoding, Method, Prediction, Prompt, Result, Sequence, Stage, Step, Token, View};
use tacit_train::{Evaluation, Session, Team, TrainConfig, Trainer};

/// How training ended.
pub struct Trained {
    pub model: Box<dyn Model>,
    pub step: u64,
    pub best_step: u64,
    pub loss: Option<f64>,
    pub interrupted: bool,
}

/// Takes an update, and if told so waits for the device and reads what is unread.
pub type Stepper = Box<dyn FnMut(bool) -> Result<()>>;

pub trait Model: Send {
    fn parameters(&self) -> usize;
    fn weights(&self) -> Vec<(String, Flat)>;
    /// Refuses what the trainer would refuse, before anything is written.
    fn check(&self, data: Arc<dyn Data>, config: &TrainConfig) -> Result<()>;
    fn fit(self: Box<Self>, trainer: &Trainer, data: Arc<dyn Data>) -> Result<Trained>;
    fn into_steps(self: Box<Self>, data: Arc<dyn Data>, config: &TrainConfig, team: Team) -> Result<Stepper>;
    fn stages(&self) -> Vec<Stage>;
    /// The same model, as `change` makes each of its weights, when `stage` begins.
    fn begun(&self, stage: usize, data: &dyn Data, change: &dyn Fn(&str, Flat) -> Flat) -> Result<Box<dyn Model>>;
    fn on(&self, device: &Device) -> Box<dyn Model>;
    /// The same model after all the steps of `config`, and the loss of the last.
    fn trained(&self, data: Arc<dyn Data>, config: &TrainConfig) -> Result<(Box<dyn Model>, f64)>;
    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>>;
    /// The objective, and each weight's gradient.
    fn gradients(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<(f64, Vec<(String, Flat)>)>;
    fn load_best(self: Box<Self>, folder: &Path) -> Result<(Box<dyn Model>, u64)>;
    /// Writes a first checkpoint into `folder`, with the weights that the run in `from` has.
    fn start_from(&self, from: &Path, part: Option<&str>, folder: &Path) -> Result<()>;
    /// The same model as it was when reinforcement learning began, if the run got that far.
    fn at_start(&self, folder: &Path) -> Result<Option<Box<dyn Model>>>;
    fn evaluate(
        &self,
        data: &dyn Data,
        sequences: &[Sequence],
        decoding: Option<&Decoding>,
        batch_size: usize,
    ) -> Result<Evaluation>;
    fn predict(&self, prompts: &[Prompt], decoding: &Decoding, batch_size: usize) -> Result<Vec<Prediction>>;
    fn thoughts(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Vec<Token>>>;
}

impl<M: Method> Model for M {
    fn parameters(&self) -> usize {
        Module::num_params(self)
    }

    fn weights(&self) -> Vec<(String, Flat)> {
        parameters::values(self)
    }

    fn check(&self, data: Arc<dyn Data>, config: &TrainConfig) -> Result<()> {
        Session::new(self.clone(), data, config, 0).map(drop)
    }

    fn fit(self: Box<Self>, trainer: &Trainer, data: Arc<dyn Data>) -> Result<Trained> {
        let tacit_train::Outcome { model, step, best_step, loss, interrupted, .. } = trainer.fit(*self, data)?;
        Ok(Trained { model: Box::new(model), step, best_step, loss, interrupted })
    }

    fn into_steps(self: Box<Self>, data: Arc<dyn Data>, config: &TrainConfig, team: Team) -> Result<Stepper> {
        let mut session = Session::new(*self, data, config, 0)?.with_team(team)?;
        Ok(Box::new(move |reads| {
            session.step_unread().and_then(|()| if reads { session.reports().map(drop) } else { Ok(()) })
        }))
    }

    fn stages(&self) -> Vec<Stage> {
        Method::stages(self)
    }

    fn begun(&self, stage: usize, data: &dyn Data, change: &dyn Fn(&str, Flat) -> Flat) -> Result<Box<dyn Model>> {
        Ok(Box::new(parameters::map(self.valid(), change).begin_stage(stage, data)?))
    }

    fn trained(&self, data: Arc<dyn Data>, config: &TrainConfig) -> Result<(Box<dyn Model>, f64)> {
        let mut session = Session::new(self.clone(), data, config, 0)?;
        let steps: u64 = (0..Method::stages(self).len()).map(|stage| config.of_stage(stage).steps).sum();
        (0..steps).try_for_each(|_| session.step_unread())?;
        Ok((Box::new(session.model()), session.reports()?.last().map_or(0.0, |report| report.loss)))
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        Method::views(&self.valid(), sequence, decoding)
    }

    fn on(&self, device: &Device) -> Box<dyn Model> {
        Box::new(self.valid().to_device(device))
    }

    fn gradients(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<(f64, Vec<(String, Flat)>)> {
        let model = self.valid().train();
        let total = model.loss(batch, step)?.total().filter(|total| total.is_autodiff() && total.is_tracked());
        Ok(total.map_or((0.0, Vec::new()), |total| {
            (tacit_ops::read_scalar(total.clone()), parameters::gradients(&model, total.backward()))
        }))
    }

    fn load_best(self: Box<Self>, folder: &Path) -> Result<(Box<dyn Model>, u64)> {
        let (model, step) = tacit_train::load_best(*self, folder)?;
        Ok((Box::new(model), step))
    }

    fn start_from(&self, from: &Path, part: Option<&str>, folder: &Path) -> Result<()> {
        tacit_train::start_from(from, part, self, folder)
    }

    fn at_start(&self, folder: &Path) -> Result<Option<Box<dyn Model>>> {
        Ok(tacit_train::load_start(self.clone(), folder)?.map(|model| Box::new(model) as Box<dyn Model>))
    }

    fn evaluate(
        &self,
        data: &dyn Data,
        sequences: &[Sequence],
        decoding: Option<&Decoding>,
        batch_size: usize,
    ) -> Result<Evaluation> {
        tacit_train::evaluate(self, data, sequences, decoding, batch_size)
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding, batch_size: usize) -> Result<Vec<Prediction>> {
        tacit_train::predict(self, prompts, decoding, batch_size)
    }

    fn thoughts(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Vec<Token>>> {
        Method::thoughts(&self.valid(), prompts, decoding)
    }
}
