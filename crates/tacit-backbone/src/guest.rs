//! Add-ons: the part of a method that can be added to another method's forward pass.

use tacit_core::{Decoding, Layout, Losses, Prompt, Result, Sequence, Step};

use crate::{Backbone, Pass};

/// Where a [`Guest`] inserts its slots.
#[doc(alias = "insertion point")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Seat {
    /// Between the prompt and the main method's own slots, in training and in generation.
    Before,
    /// After all other slots, in training only. No other slot may attend to these.
    After,
}

/// An add-on to a main method (a [`Host`](crate::Host)): extra slots, their input vectors and their losses.
#[doc(alias = "add-on", alias = "plugin")]
pub trait Guest {
    /// Where it inserts its slots.
    fn seat(&self) -> Seat;

    /// For training: adds its slots to `layouts` and their input vectors to `pass`. Returns any extra losses, such as a KL.
    fn teach(
        &self,
        backbone: &Backbone,
        batch: &[Sequence],
        step: &Step<'_>,
        layouts: &mut [Layout],
        pass: &mut Pass<'_>,
    ) -> Result<Losses>;

    /// The same for generation from `prompts`. By default it adds nothing.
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

    /// Sets the weights of the loss terms, the main method's included.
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
