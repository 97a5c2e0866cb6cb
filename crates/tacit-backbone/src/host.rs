//! Methods that answer from slots on a backbone, and so can be combined with others.

use burn::prelude::*;
use tacit_core::{Decoding, Layout, Losses, Method, Prompt, Result, Sequence, Slot, Step, View, require};
use tacit_ops::gather_rows;

use crate::{Backbone, Cache, Combined, Continuation, Guest, Guests, Pass, Read, Seat, Stepper};

/// The main method of a combination. It takes add-ons ([`Guest`]s), and reinforcement learning can sample from it.
#[doc(alias = "main method", alias = "composable")]
pub trait Host: Method {
    /// Its backbone.
    fn backbone(&self) -> &Backbone;

    /// [`Method::loss`], with the guests' slots in the pass that answers.
    fn loss_with(&self, guests: &Guests<'_>, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses>;

    /// Whether a guest's slots can be inserted between the prompt and its own.
    fn has_room(&self) -> bool {
        true
    }

    /// Adds the slots that it answers from to `layouts`, and returns their pass. By default they are the guests' alone.
    fn lay_out(
        &self,
        guests: &Guests<'_>,
        prompts: &[Prompt],
        decoding: &Decoding,
        layouts: &mut [Layout],
    ) -> Result<Pass<'_>> {
        guests.answer(self.backbone(), prompts, decoding, layouts)
    }

    /// The start of generation. By default it goes on from [`Self::lay_out`].
    fn stepper(&self, guests: &Guests<'_>, prompts: &[Prompt], decoding: &Decoding) -> Result<Box<dyn Stepper + '_>> {
        Ok(Box::new(Continuation::of(self, guests, prompts, decoding)?))
    }

    /// The final states `[tokens, width]` that generation would read each answer's tokens from, with their gradients.
    fn states(&self, guests: &Guests<'_>, batch: &[Sequence], decoding: &Decoding) -> Result<Tensor<2>> {
        let mut layouts = self.backbone().layouts(batch)?;
        let pass = self.lay_out(guests, &Sequence::prompts(batch), decoding, &mut layouts)?;
        self.backbone().states_in_order(&Cache::default(), &layouts, pass)
    }

    /// The slots of one sequence, its guests' too.
    fn attention(&self, guests: &Guests<'_>, sequence: &Sequence, decoding: &Decoding) -> Result<View> {
        let backbone = self.backbone();
        let batch = std::slice::from_ref(sequence);
        let mut layouts = backbone.layouts(batch)?;
        let mut pass = self.lay_out(guests, &Sequence::prompts(batch), decoding, &mut layouts)?;
        guests.teach(Seat::After, backbone, batch, &Step::evaluation(), &mut layouts, &mut pass)?;
        Ok(View::Attention(layouts.remove(0).slots))
    }

    /// This method with a guest, or with `None` as it is. The result is a host again.
    fn with<G: Guest>(self, guest: impl Into<Option<G>>) -> Result<Combined<Self, G>> {
        let guest = guest.into();
        require!(
            self.has_room() || guest.as_ref().is_none_or(|guest| guest.seat() != Seat::Before),
            "this method's slots must follow the prompt itself, so no guest can stand between them; use another host"
        );
        Ok(Combined { host: self, guest })
    }
}

impl<'a> Continuation<'a> {
    /// Goes on from the slots of [`Host::lay_out`].
    pub fn of(host: &'a impl Host, guests: &Guests<'_>, prompts: &[Prompt], decoding: &Decoding) -> Result<Self> {
        let mut layouts = host.backbone().prompt_layouts(prompts)?;
        let pass = host.lay_out(guests, prompts, decoding, &mut layouts)?;
        Self::new(host.backbone(), &layouts, pass, decoding.max_tokens)
    }
}

impl Stepper for Box<dyn Stepper + '_> {
    fn logits(&self) -> Tensor<2> {
        (**self).logits()
    }

    fn advance(&mut self, kept: &[usize], tokens: &[tacit_core::Token]) -> Result<()> {
        (**self).advance(kept, tokens)
    }
}

impl Backbone {
    /// The losses of one pass over `batch` with its guests. `own` adds a host's slots and their tables.
    pub fn loss_among(
        &self,
        guests: &Guests<'_>,
        batch: &[Sequence],
        step: &Step<'_>,
        own: impl FnOnce(&mut [Layout], &mut Pass<'_>),
    ) -> Result<Losses> {
        let mut layouts = self.layouts(batch)?;
        let mut pass = self.pass_over(batch, step.dropout(0))?;
        let before = guests.teach(Seat::Before, self, batch, step, &mut layouts, &mut pass)?;
        own(&mut layouts, &mut pass);
        let after = guests.teach(Seat::After, self, batch, step, &mut layouts, &mut pass)?;
        Ok(guests.weigh(self.losses(&[&self.forward(&Cache::default(), &layouts, &pass)?]) + before + after))
    }

    /// The final states of the slots that have a target, row after row and each row in the order of its tokens.
    pub fn states_in_order(&self, cache: &Cache, rows: &[impl AsRef<[Slot]>], pass: Pass<'_>) -> Result<Tensor<2>> {
        let slots = rows.iter().enumerate().flat_map(|(row, slots)| slots.as_ref().iter().map(move |slot| (row, slot)));
        let times: Vec<_> =
            slots.filter(|(_, slot)| slot.target.is_some()).map(|(row, slot)| (row, slot.sight.token)).collect();
        let mut order: Vec<_> = (0..times.len()).collect();
        order.sort_by_key(|&at| times[at]);
        Ok(gather_rows(self.forward(cache, rows, &pass.reading(Read::Targets))?.hidden, &order))
    }
}
