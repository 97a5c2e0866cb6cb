use burn::prelude::*;
use tacit_backbone::{Backbone, Pass};
use tacit_core::{Ablation, Decoding, Losses, Method, Prediction, Prompt, Result, RunningBatch, Sequence, Step};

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

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.plain_batch(Pass::default())
    }

    fn predict_ablated(
        &self,
        prompts: &[Prompt],
        ablation: Ablation<'_>,
        decoding: &Decoding,
    ) -> Result<Option<Vec<Prediction>>> {
        let separator = self.backbone.vocabulary().separator;
        let mut beginnings = vec![Vec::new(); prompts.len()];
        if let Ablation::Swapped(others) = ablation {
            let steps = |written: &Prediction| written.steps_and_answer(separator).0.to_vec();
            beginnings = self.predict(others, decoding)?.iter().map(steps).collect();
        }
        beginnings.iter_mut().for_each(|steps| steps.push(separator));
        let mut answers = self.backbone.generate_after(prompts, &beginnings, decoding)?;
        // A model may write its steps all the same. What it answers after those is no answer without them.
        for Prediction { tokens, .. } in &mut answers {
            tokens.truncate(tokens.iter().position(|&token| token == separator).unwrap_or(tokens.len()));
        }
        Ok(Some(answers))
    }
}
