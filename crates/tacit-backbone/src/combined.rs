use burn::module::ModuleDisplay;
use burn::prelude::*;
use tacit_core::{
    Ablation, Budget, Data, Decoding, Examination, Figures, Layout, Losses, Method, Prediction, Prompt, Result,
    RunningBatch, Sequence, Stage, Step, Token, View,
};

use crate::{Backbone, Continuation, Guest, Guests, Host, Pass, Seat, Stepper};

/// Two methods on one backbone, with the host's stages and the losses of both. Make one with [`Host::with`].
#[derive(Module, Debug)]
pub struct Combined<H, G> {
    pub(crate) host: H,
    pub(crate) guest: Option<G>,
}

impl<H: Host, G: Guest> Combined<H, G> {
    fn among<'a>(&'a self, guests: &Guests<'a>) -> Guests<'a> {
        self.guest.as_ref().map_or(guests.clone(), |guest| guests.after(guest))
    }

    /// The host, if it answers without the guest. Otherwise what it says of itself would not hold for the pair.
    pub fn host(&self) -> Option<&H> {
        self.guest.as_ref().is_none_or(|guest| guest.seat() == Seat::After).then_some(&self.host)
    }
}

impl<H: Host, G: Guest + Module + ModuleDisplay + Sync + 'static> Method for Combined<H, G> {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.loss_with(&Guests::default(), batch, step)
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        match self.host() {
            Some(host) => host.predict(prompts, decoding),
            None => self.backbone().decode(self.stepper(&Guests::default(), prompts, decoding)?, prompts, decoding),
        }
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        let own = self.host.running_batch()?;
        if self.host().is_some() {
            return Some(own);
        }
        self.backbone().running_batch(|prompts, decoding| Continuation::of(self, &Guests::default(), prompts, decoding))
    }

    fn budgets(&self) -> Vec<Budget> {
        self.host.budgets()
    }

    fn with_budget(self, name: &str, amount: usize) -> Self {
        Self { host: self.host.with_budget(name, amount), guest: self.guest }
    }

    fn stages(&self) -> Vec<Stage> {
        self.host.stages()
    }

    fn begin_stage(self, stage: usize, data: &dyn Data) -> Result<Self> {
        Ok(Self { host: self.host.begin_stage(stage, data)?, guest: self.guest })
    }

    fn at_level(self, level: usize) -> Self {
        Self { host: self.host.at_level(level), guest: self.guest }
    }

    fn predict_ablated(
        &self,
        prompts: &[Prompt],
        ablation: Ablation<'_>,
        decoding: &Decoding,
    ) -> Result<Option<Vec<Prediction>>> {
        self.host().map_or(Ok(None), |host| host.predict_ablated(prompts, ablation, decoding))
    }

    fn thoughts(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Vec<Token>>> {
        self.host().map_or(Ok(Vec::new()), |host| host.thoughts(prompts, decoding))
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        let mut views = self.host().map_or(Ok(Vec::new()), |host| host.views(sequence, decoding))?;
        views.retain(|view| !matches!(view, View::Attention(_)));
        views.push(self.attention(&Guests::default(), sequence, decoding)?);
        Ok(views)
    }

    fn figures(&self, examination: &Examination<'_>) -> Result<Figures> {
        self.host().map_or(Ok(Figures::new()), |host| host.figures(examination))
    }

    fn probe(&self, sequences: &[Sequence], batch_size: usize) -> Result<Figures> {
        self.host().map_or(Ok(Figures::new()), |host| host.probe(sequences, batch_size))
    }
}

impl<H: Host, G: Guest + Module + ModuleDisplay + Sync + 'static> Host for Combined<H, G> {
    fn backbone(&self) -> &Backbone {
        self.host.backbone()
    }

    fn loss_with(&self, guests: &Guests<'_>, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.host.loss_with(&self.among(guests), batch, step)
    }

    fn has_room(&self) -> bool {
        self.host.has_room()
    }

    fn lay_out(
        &self,
        guests: &Guests<'_>,
        prompts: &[Prompt],
        decoding: &Decoding,
        layouts: &mut [Layout],
    ) -> Result<Pass<'_>> {
        self.host.lay_out(&self.among(guests), prompts, decoding, layouts)
    }

    fn stepper(&self, guests: &Guests<'_>, prompts: &[Prompt], decoding: &Decoding) -> Result<Box<dyn Stepper + '_>> {
        self.host.stepper(&self.among(guests), prompts, decoding)
    }

    fn states(&self, guests: &Guests<'_>, batch: &[Sequence], decoding: &Decoding) -> Result<Tensor<2>> {
        self.host.states(&self.among(guests), batch, decoding)
    }

    fn attention(&self, guests: &Guests<'_>, sequence: &Sequence, decoding: &Decoding) -> Result<View> {
        self.host.attention(&self.among(guests), sequence, decoding)
    }
}
