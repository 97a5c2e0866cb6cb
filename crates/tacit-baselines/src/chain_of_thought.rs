use burn::prelude::*;
use tacit_backbone::Backbone;
use tacit_core::{Decoding, Losses, Method, Prediction, Prompt, Result, Sequence, Step};

/// Next-token training on the written steps, the separator, and then the answer.
///
/// Its predictions hold all three; [`Prediction::steps_and_answer`] parts them.
#[derive(Module, Debug)]
pub struct ChainOfThought {
    backbone: Backbone,
}

impl ChainOfThought {
    /// Teaches `backbone` to write its steps.
    pub fn new(backbone: Backbone) -> Self {
        Self { backbone }
    }
}

impl Method for ChainOfThought {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let separator = self.backbone.vocabulary().separator;
        let written: Vec<_> = batch.iter().map(|sequence| sequence.clone().with_steps_written(separator)).collect();
        crate::next_token::loss(&self.backbone, &written, &self.backbone.pass_over(batch, step.dropout(0))?)
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.generate(prompts, decoding)
    }
}
