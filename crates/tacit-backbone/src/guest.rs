//! The part of a method that can join the pass in which another method answers.

use tacit_core::{Decoding, Layout, Losses, Prompt, Result, Sequence, Step};

use crate::{Backbone, Pass};

/// When a [`Guest`] adds its slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Seat {
    /// Before the host's own, between the prompt and them. Generation has these slots too.
    Before,
    /// Once all else is laid out, and in training only. No other slot may see these.
    After,
}

/// Slots, their input vectors and their losses, without a backbone. A [`Host`](crate::Host) takes it in.
pub trait Guest {
    /// When it adds its slots.
    fn seat(&self) -> Seat;

    /// Adds its slots to a batch's `layouts` and their tables to `pass`. Returns the losses that no slot's target gives.
    fn teach(
        &self,
        backbone: &Backbone,
        batch: &[Sequence],
        step: &Step<'_>,
        layouts: &mut [Layout],
        pass: &mut Pass<'_>,
    ) -> Result<Losses>;

    /// The same for answering `prompts`. By default it adds nothing.
    fn answer(
        &self,
        _backbone: &Backbone,
        _prompts: &[Prompt],
        _decoding: &Decoding,
        _layouts: &mut [Layout],
        _pass: &mut Pass<'_>,
    ) -> Result<()> {
        Ok(())
    }

    /// Sets the weights of the whole objective.
    fn weigh(&self, losses: Losses) -> Losses {
        losses
    }
}

/// The guests of one pass, in order. The default is none.
#[derive(Clone, Default)]
pub struct Guests<'a>(Vec<&'a dyn Guest>);

impl<'a> Guests<'a> {
    /// `guest`, and then these.
    pub fn after(&self, guest: &'a dyn Guest) -> Self {
        Self([guest].into_iter().chain(self.0.iter().copied()).collect())
    }

    /// [`Guest::teach`] of each guest of this `seat`.
    pub fn teach(
        &self,
        seat: Seat,
        backbone: &Backbone,
        batch: &[Sequence],
        step: &Step<'_>,
        layouts: &mut [Layout],
        pass: &mut Pass<'_>,
    ) -> Result<Losses> {
        let mut here = self.0.iter().filter(|guest| guest.seat() == seat);
        here.try_fold(
            Losses::default(),
            |losses, guest| Ok(losses + guest.teach(backbone, batch, step, layouts, pass)?),
        )
    }

    /// A pass over `prompts`, after [`Guest::answer`] of each guest.
    pub fn answer(
        &self,
        backbone: &Backbone,
        prompts: &[Prompt],
        decoding: &Decoding,
        layouts: &mut [Layout],
    ) -> Result<Pass<'static>> {
        let mut pass = backbone.pass_over(prompts, None)?;
        self.0.iter().try_for_each(|guest| guest.answer(backbone, prompts, decoding, layouts, &mut pass))?;
        Ok(pass)
    }

    /// [`Guest::weigh`] of each guest.
    pub fn weigh(&self, losses: Losses) -> Losses {
        self.0.iter().fold(losses, |losses, guest| guest.weigh(losses))
    }
}
