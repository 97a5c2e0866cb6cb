//! Answering prompts: one at a time here, and many in a [`Batch`].
#![allow(missing_docs, reason = "the hidden module `internal` exports these types to the server")]

pub mod batch;
pub mod draft;
pub mod logprobs;
pub mod messages;
pub mod pretrained;
pub mod query;
pub mod request;
pub mod text;
pub mod views;

use std::ops::ControlFlow;

use batch::Batch;
use draft::{Event, Listener};
use query::{Generation, Query};
use request::Request;
use tacit_core::{Budget, Error, Method, Result};

use crate::run::open::Run;

impl Run {
    /// Answers one prompt, with the settings of the recipe's `eval`. It logs the answer's warnings.
    pub fn generate(&self, query: impl Into<Query>) -> Result<Generation> {
        let generation = self.stream(query, |_| ControlFlow::Continue(()))?;
        generation.warnings.iter().for_each(|warning| log::warn!("{warning}"));
        Ok(generation)
    }

    /// The same, calling `on_text` with each new piece of the text, until that breaks. It logs no warnings.
    ///
    /// A method that writes a whole answer at once, such as GRAM, gives one piece.
    pub fn stream(
        &self,
        query: impl Into<Query>,
        on_text: impl FnMut(&str) -> ControlFlow<()> + Send,
    ) -> Result<Generation> {
        let request = Request::new(self, &query.into())?;
        let model = request.model(self)?;
        let mut outcome = Err(Error::Failure("the method gave no answer".into()));
        tacit_ops::on_pool(|| {
            let mut batch = Batch::new(self, &model);
            batch.admit([(request, Caller { on_text, has_left: false, outcome: &mut outcome })]);
            while batch.rows() > 0 {
                batch.step();
            }
        });
        outcome
    }

    /// The amounts of thinking that a [`Query`] may change.
    pub fn budgets(&self) -> Result<Vec<Budget>> {
        Ok(self.model()?.budgets())
    }
}

/// Keeps a run that answers without end from remembering every image.
pub fn prepare_to_serve(run: &Run) {
    run.vision.bound_memory();
}

struct Caller<'a, F> {
    on_text: F,
    has_left: bool,
    outcome: &'a mut Result<Generation>,
}

impl<F: FnMut(&str) -> ControlFlow<()>> Listener for Caller<'_, F> {
    fn hear(&mut self, event: Event) {
        match event {
            Event::Started(_) => {}
            Event::Wrote(text, _) => self.has_left = self.has_left || (self.on_text)(&text).is_break(),
            Event::Finished(generation, _) => *self.outcome = Ok(generation),
            Event::Failed(error) => *self.outcome = Err(error),
        }
    }

    fn has_left(&self) -> bool {
        self.has_left
    }
}
