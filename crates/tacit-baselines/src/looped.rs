use burn::module::Param;
use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_backbone::{Backbone, Continuation, Pass};
use tacit_core::{
    Budget, Decoding, Losses, Method, Prediction, Prompt, Result, RunningBatch, Sequence, Step, Streams, require_within,
};

const MOST_LOOPS: usize = 128;

/// The settings of [`Looped`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LoopedConfig {
    /// How often the stack of blocks runs, 1 to 128. Default 2.
    pub loops: usize,
    /// Whether the later loops act through a learned gate that starts closed, so that a pretrained model starts as it
    /// was. Default false.
    pub gated: bool,
}

impl Default for LoopedConfig {
    fn default() -> Self {
        Self { loops: 2, gated: false }
    }
}

impl LoopedConfig {
    /// Loops `backbone`.
    pub fn init(&self, backbone: Backbone) -> Result<Looped> {
        require_within!("looped.loops", self.loops, 1..=MOST_LOOPS);
        let closed = || Param::from_tensor(Tensor::zeros([backbone.config().width], &backbone.device()));
        Ok(Looped { gate: self.gated.then(closed), backbone, loops: self.loops })
    }
}

/// A transformer whose stack of blocks runs several times on its own output.
#[derive(Module, Debug)]
pub struct Looped {
    backbone: Backbone,
    gate: Option<Param<Tensor<1>>>,
    #[module(skip)]
    loops: usize,
}

impl Looped {
    fn pass(&self, prompts: &[impl AsRef<Prompt>], dropout: Option<Streams>) -> Result<Pass<'static>> {
        Ok(self.looping(self.backbone.pass_over(prompts, dropout)?))
    }

    fn looping(&self, mut pass: Pass<'static>) -> Pass<'static> {
        pass.loops = self.loops;
        pass.loop_gate = self.gate.as_ref().map(|gate| gate.val().unsqueeze());
        pass
    }
}

impl Method for Looped {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        crate::next_token::loss(&self.backbone, batch, &self.pass(batch, step.dropout(0))?)
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        let layouts = self.backbone.prompt_layouts(prompts)?;
        let stepper = Continuation::new(&self.backbone, &layouts, self.pass(prompts, None)?, decoding.max_tokens)?;
        self.backbone.decode(stepper, prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.plain_batch(self.looping(Pass::default()))
    }

    fn budgets(&self) -> Vec<Budget> {
        vec![Budget::new(Budget::DEPTH, self.loops, 1..=MOST_LOOPS)]
    }

    fn with_budget(mut self, _: &str, amount: usize) -> Self {
        self.loops = amount;
        self
    }
}
