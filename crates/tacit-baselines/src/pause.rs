use burn::module::Param;
use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_backbone::{Backbone, Continuation, Guests, Host, Pass};
use tacit_core::{
    Ablation, Budget, Decoding, Input, Layout, Losses, Method, Prediction, Prompt, Result, RunningBatch, Sequence,
    Step, Streams, Token, View, require_within,
};

const PAUSE: &str = "pause";

/// The settings of [`Pause`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct PauseConfig {
    /// Pause tokens between prompt and answer, 1 to 1024. Default 4.
    pub tokens: usize,
    /// The ids of tokens whose mean embedding the pause token starts from. A pretrained model is less
    /// disturbed by a token that it knows. Default none: it is random.
    pub start_like: Vec<Token>,
}

impl Default for PauseConfig {
    fn default() -> Self {
        Self { tokens: 4, start_like: Vec::new() }
    }
}

impl PauseConfig {
    /// Gives `backbone` a pause token, whose embedding follows from `seed`.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<Pause> {
        require_within!("pause.tokens", self.tokens, 1..=1024);
        let pause =
            backbone.new_embedding_like(1, ("pause.start_like", &self.start_like), Streams::new(seed).named(PAUSE))?;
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
    fn add_pauses(&self, layouts: &mut [Layout], pass: &mut Pass<'_>) {
        let pauses = std::iter::repeat_n(Input::Vector { source: PAUSE, row: 0 }, self.tokens);
        layouts.iter_mut().for_each(|layout| layout.insert_before_answer(pauses.clone()));
        pass.vectors.push((PAUSE, self.pause.val()));
    }
}

impl Method for Pause {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.loss_with(&Guests::default(), batch, step)
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.decode(self.stepper(&Guests::default(), prompts, decoding)?, prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.running_batch(|prompts, decoding| Continuation::of(self, &Guests::default(), prompts, decoding))
    }

    fn budgets(&self) -> Vec<Budget> {
        vec![Budget::new(Budget::LATENTS, self.tokens, 1..=1024)]
    }

    fn with_budget(mut self, _: &str, amount: usize) -> Self {
        self.tokens = amount;
        self
    }

    fn predict_ablated(
        &self,
        prompts: &[Prompt],
        ablation: Ablation<'_>,
        decoding: &Decoding,
    ) -> Result<Option<Vec<Prediction>>> {
        let Ablation::Swapped(others) = ablation else { return self.backbone.generate(prompts, decoding).map(Some) };
        let lay_out =
            |prompts: &[Prompt], layouts: &mut [Layout]| self.lay_out(&Guests::default(), prompts, decoding, layouts);
        self.backbone.generate_swapped(prompts, others, lay_out, decoding)
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        Ok(vec![self.attention(&Guests::default(), sequence, decoding)?])
    }
}

impl Host for Pause {
    fn backbone(&self) -> &Backbone {
        &self.backbone
    }

    fn loss_with(&self, guests: &Guests<'_>, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.backbone.loss_among(guests, batch, step, |layouts, pass| self.add_pauses(layouts, pass))
    }

    fn lay_out(
        &self,
        guests: &Guests<'_>,
        prompts: &[Prompt],
        decoding: &Decoding,
        layouts: &mut [Layout],
    ) -> Result<Pass<'_>> {
        let mut pass = guests.answer(&self.backbone, prompts, decoding, layouts)?;
        self.add_pauses(layouts, &mut pass);
        Ok(pass)
    }
}
