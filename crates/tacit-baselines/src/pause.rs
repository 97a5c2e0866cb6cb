use burn::module::Param;
use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_backbone::{Backbone, Cache, Continuation, Pass};
use tacit_core::{
    Decoding, Input, Layout, Losses, Method, Prediction, Prompt, Result, Sequence, Step, Streams, require_within,
};

const PAUSE: &str = "pause";

/// The settings of [`Pause`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PauseConfig {
    /// Pause tokens between prompt and answer, 1 to 1024. Default 4.
    pub tokens: usize,
}

impl Default for PauseConfig {
    fn default() -> Self {
        Self { tokens: 4 }
    }
}

impl PauseConfig {
    /// Gives `backbone` a pause token, whose embedding follows from `seed`.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<Pause> {
        require_within!("pause.tokens", self.tokens, 1..=1024);
        let pause = backbone.new_embedding(1, Streams::new(seed).named(PAUSE));
        Ok(Pause { backbone, pause, tokens: self.tokens })
    }
}

/// Copies of one learned token before the answer, as in "Think before you speak: Training Language
/// Models With Pause Tokens". The last of them predicts the answer's first token.
#[derive(Module, Debug)]
pub struct Pause {
    backbone: Backbone,
    pause: Param<Tensor<2>>,
    #[module(skip)]
    tokens: usize,
}

impl Pause {
    fn with_pauses(&self, mut layouts: Vec<Layout>) -> Vec<Layout> {
        let pauses = std::iter::repeat_n(Input::Vector { source: PAUSE, row: 0 }, self.tokens);
        layouts.iter_mut().for_each(|layout| layout.insert_before_answer(pauses.clone()));
        layouts
    }

    fn pass(&self, prompts: &[impl AsRef<Prompt>], dropout: Option<Streams>) -> Result<Pass<'static>> {
        Ok(self.backbone.pass_over(prompts, dropout)?.with_vectors(PAUSE, self.pause.val()))
    }
}

impl Method for Pause {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let layouts = self.with_pauses(self.backbone.layouts(batch)?);
        let output = self.backbone.forward(&Cache::default(), &layouts, &self.pass(batch, step.dropout(0))?)?;
        Ok(self.backbone.losses(&[&output]))
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        let layouts = self.with_pauses(self.backbone.prompt_layouts(prompts)?);
        let stepper = Continuation::new(&self.backbone, &layouts, self.pass(prompts, None)?, decoding.max_tokens)?;
        self.backbone.decode(stepper, prompts, decoding)
    }
}
