//! Running batches, for any method whose state of generation can take in another's rows.

use burn::prelude::*;
use tacit_core::{Decoding, Prompt, Result, RunningBatch, Token};

use crate::generation::Guided;
use crate::{Backbone, Cache, Pass, Read, Stepper};

/// The prompt's positions whose logits are held at once.
const LOGITS_AT_ONCE: usize = 64;

/// A [`Stepper`] that can take in the rows of another, which the same model has started.
pub trait Joinable: Stepper {
    /// Adds the rows of `other` after its own. [`Cache::join`] does most of that.
    fn join(&mut self, other: Self);
}

type Start<'a, S> = Box<dyn Fn(&[Prompt], &Decoding) -> Result<S> + 'a>;

struct Running<'a, S> {
    backbone: &'a Backbone,
    start: Start<'a, S>,
    stepper: Option<S>,
    /// For an ordinary language model, the pass that reads any text.
    reading: Option<Pass<'a>>,
}

impl Backbone {
    /// A running batch, whose rows `start` begins. `None` for a custom model, which has no cache to join.
    pub fn running_batch<'a, S: Joinable + 'a>(
        &'a self,
        start: impl Fn(&[Prompt], &Decoding) -> Result<S> + 'a,
    ) -> Option<Box<dyn RunningBatch + 'a>> {
        self.guided_batch(move |prompts, decoding| decoding.check_unguided().and_then(|()| start(prompts, decoding)))
    }

    /// The same for a `start` that follows [`Decoding::guidance`]. All rows must have the same guidance.
    pub fn guided_batch<'a, S: Joinable + 'a>(
        &'a self,
        start: impl Fn(&[Prompt], &Decoding) -> Result<S> + 'a,
    ) -> Option<Box<dyn RunningBatch + 'a>> {
        self.boxed(Box::new(start), None)
    }

    /// The running batch of [`Self::generate`], with the loops of `pass`.
    pub fn plain_batch<'a>(&'a self, pass: Pass<'a>) -> Option<Box<dyn RunningBatch + 'a>> {
        let reading = (!self.config().bidirectional_prompt).then(|| pass.clone());
        self.boxed(Box::new(move |prompts, decoding| Guided::new(self, prompts, &pass, decoding)), reading)
    }

    fn boxed<'a, S: Joinable + 'a>(
        &'a self,
        start: Start<'a, S>,
        reading: Option<Pass<'a>>,
    ) -> Option<Box<dyn RunningBatch + 'a>> {
        self.custom.is_none().then(|| Box::new(Running { backbone: self, start, stepper: None, reading }) as _)
    }
}

impl<S: Joinable> RunningBatch for Running<'_, S> {
    fn admit(&mut self, prompts: &[Prompt], decoding: &Decoding) -> Result<()> {
        let new = (self.start)(prompts, decoding)?;
        match &mut self.stepper {
            Some(stepper) => stepper.join(new),
            None => self.stepper = Some(new),
        }
        Ok(())
    }

    fn logits(&self) -> Option<Tensor<2>> {
        self.stepper.as_ref().map(S::logits)
    }

    fn advance(&mut self, kept: &[usize], tokens: &[Token]) -> Result<()> {
        self.stepper.take_if(|_| kept.is_empty());
        self.stepper.iter_mut().try_for_each(|stepper| stepper.advance(kept, tokens))
    }

    fn prompt_logits(&self, prompt: &Prompt) -> Result<Option<Box<dyn Iterator<Item = Tensor<2>> + '_>>> {
        let Some(reading) = &self.reading else { return Ok(None) };
        let backbone = self.backbone;
        let prompts = std::slice::from_ref(prompt);
        let mut pass = reading.clone().reading(Read::All);
        pass.vectors = backbone.pass_over(prompts, None)?.vectors;
        let hidden = backbone.forward(&Cache::default(), &backbone.prompt_layouts(prompts)?, &pass)?.hidden;
        let end = prompt.length() - 1;
        let starts = (prompt.length() - prompt.tokens.len()..end).step_by(LOGITS_AT_ONCE);
        let logits =
            move |start: usize| backbone.logits(hidden.clone().narrow(0, start, LOGITS_AT_ONCE.min(end - start)));
        Ok(Some(Box::new(starts.map(logits))))
    }
}
