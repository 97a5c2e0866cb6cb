use burn::prelude::*;
use tacit_backbone::{Backbone, Cache, Guests, Host, Pass};
use tacit_core::{Decoding, Losses, Method, Prediction, Prompt, Result, RunningBatch, Sequence, Step};

/// Plain training: each token of the answer is predicted from those before it.
#[derive(Module, Debug)]
pub struct NextToken {
    backbone: Backbone,
}

impl NextToken {
    /// Trains `backbone` as it is.
    pub fn new(backbone: Backbone) -> Self {
        Self { backbone }
    }
}

impl Method for NextToken {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.loss_with(&Guests::default(), batch, step)
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.generate(prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.plain_batch(Pass::default())
    }
}

impl Host for NextToken {
    fn backbone(&self) -> &Backbone {
        &self.backbone
    }

    fn loss_with(&self, guests: &Guests<'_>, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.backbone.loss_among(guests, batch, step, |_, _| {})
    }
}

pub(crate) fn loss(backbone: &Backbone, batch: &[Sequence], pass: &Pass<'_>) -> Result<Losses> {
    let output = backbone.forward(&Cache::default(), &backbone.layouts(batch)?, pass)?;
    Ok(backbone.losses(&[&output]))
}
