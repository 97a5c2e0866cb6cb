//! MuToR, from "Multi-Token Prediction Needs Registers".
//!
//! In training, a register follows each token and predicts the token `d` places ahead. No token
//! attends to a register, so generation leaves them out and costs nothing extra.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::BackboneConfig;
//! use tacit_core::{Method, Sequence, Step, Vocabulary};
//! use tacit_mutor::MutorConfig;
//!
//! let backbone = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex().autodiff())?;
//! let model = MutorConfig::default().init(backbone, 7)?;
//! let batch = [Sequence::new(vec![4, 5, 1], vec![6, 7, 8, 9, 0])];
//! let losses = model.loss(&batch, &mut Step::training(7, 0))?;
//! assert_eq!(losses.terms().len(), 2);
//! # Ok::<(), tacit_core::Error>(())
//! ```

#[cfg(test)]
mod tests;

use burn::module::Param;
use burn::prelude::*;
use rand::RngExt;
use serde::{Deserialize, Serialize};
use tacit_backbone::{Backbone, Guest, Guests, Host, Pass, Seat};
use tacit_core::{
    Decoding, Input, Layout, Losses, Method, Prediction, Prompt, Result, Rng, RunningBatch, Sequence, Slot, Step,
    Streams, View, require_within,
};

/// The name of the registers' loss, and of the table of their embeddings.
pub const REGISTER: &str = "register";

/// The settings of [`Mutor`]. The defaults are the paper's for GSM8K.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MutorConfig {
    /// `a` in `(1 - a) next_token + a register`: at least 0 and under 1. Default 0.3.
    pub weight: f64,
    /// The smallest offset `d`; 1 is the next token. Default 1.
    pub min_offset: usize,
    /// The largest offset, up to 256. For images, the side of the square of offsets. Default 4.
    pub max_offset: usize,
    /// Whether each offset has its own embedding, rather than one for all. Default false.
    pub embedding_per_offset: bool,
    /// Whether the embeddings start as the separator's, rather than at random. Default false.
    pub start_as_separator: bool,
    /// The fraction of positions that get a register, from 0 to 1. Default 1.
    pub density: f64,
    /// Tokens in a row of an image, for 2-D offsets. Default 0: text.
    pub image_width: usize,
}

impl Default for MutorConfig {
    fn default() -> Self {
        Self {
            weight: 0.3,
            min_offset: 1,
            max_offset: 4,
            embedding_per_offset: false,
            start_as_separator: false,
            density: 1.0,
            image_width: 0,
        }
    }
}

impl MutorConfig {
    /// Gives `backbone` its register embeddings, which follow from `seed`.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<Mutor> {
        Ok(Mutor { guest: self.registers(&backbone, seed)?, backbone })
    }

    /// The registers alone, to add to another method on `backbone` with [`Host::with`].
    pub fn registers(&self, backbone: &Backbone, seed: u64) -> Result<Registers> {
        self.check()?;
        let registers = match self.start_as_separator {
            true => backbone.embedding_like(&vec![backbone.vocabulary().separator; self.embedding_rows()]),
            false => backbone.new_embedding(self.embedding_rows(), Streams::new(seed).named(REGISTER)),
        };
        Ok(Registers { registers, config: self.clone() })
    }

    /// Refuses values that are out of range.
    pub fn check(&self) -> Result<()> {
        require_within!("mutor.weight", self.weight, 0.0..1.0);
        require_within!("mutor.max_offset", self.max_offset, 1..=256);
        require_within!("mutor.min_offset", self.min_offset, 1..=self.max_offset);
        require_within!("mutor.image_width", self.image_width, 0..=4096);
        require_within!("mutor.density", self.density, 0.0..=1.0);
        if self.image_width > 0 {
            require_within!("with mutor.image_width, mutor.max_offset", self.max_offset, 2..=self.image_width);
        }
        Ok(())
    }

    /// The offsets that are drawn from, in the order of their embeddings.
    ///
    /// For images, `(d_h, d_w)` other than `(1, 1)` becomes `(d_h - 1) w + d_w - 1`.
    pub fn offsets(&self) -> Vec<usize> {
        if self.image_width == 0 {
            return (self.min_offset..=self.max_offset).collect();
        }
        let square = (0..self.max_offset)
            .flat_map(|down| (0..self.max_offset).map(move |right| down * self.image_width + right));
        square.filter(|&offset| offset >= self.min_offset).collect()
    }

    /// The rows that the table named [`REGISTER`] needs.
    pub fn embedding_rows(&self) -> usize {
        if self.embedding_per_offset { self.offsets().len() } else { 1 }
    }

    /// Adds registers to a layout, with one offset `d` for the whole sequence.
    ///
    /// The register after token `t` has position `t + d - 1` and predicts token `t + d`. It sees what token `t` sees,
    /// and itself. Registers start at the prompt's last token: an earlier one could see its target in a prompt with
    /// bidirectional attention.
    pub fn add_registers(&self, layout: &mut Layout, rng: &mut Rng) -> Result<()> {
        self.check()?;
        let offsets = self.offsets();
        let choice = rng.random_range(0..offsets.len());
        let offset = offsets[choice];
        let row = if self.embedding_per_offset { choice } else { 0 };
        let mut anchors: Vec<usize> = layout.anchors().collect();
        if self.density < 1.0 {
            let count = (self.density * anchors.len() as f64).ceil() as usize;
            anchors = rand::seq::index::sample(rng, anchors.len(), count).iter().map(|index| anchors[index]).collect();
            anchors.sort_unstable();
        }
        for anchor in anchors {
            // Nothing sees a register, so one whose target lies past the end can be left out.
            if let Some(target) = layout.token(anchor + offset) {
                // Slots between prompt and answer take the place of the prompt's last token.
                let Slot { position, sight, .. } =
                    layout.slots[if anchor == layout.anchors().start { layout.lead() } else { anchor }];
                let slot = Slot::new(Input::Vector { source: REGISTER, row }, position + offset - 1, sight.hidden());
                layout.slots.push(slot.predicting(Some(target), REGISTER));
            }
        }
        Ok(())
    }

    /// Weighs the terms: `(1 - a) others + a register`.
    pub fn weigh(&self, losses: Losses) -> Losses {
        losses.scaled(|term| if term.name == REGISTER { self.weight } else { 1.0 - self.weight })
    }
}

/// The registers alone, as a [`Guest`]: an add-on to another method. Make them with [`MutorConfig::registers`].
#[derive(Module, Debug)]
pub struct Registers {
    registers: Param<Tensor<2>>,
    #[module(skip)]
    config: MutorConfig,
}

impl Guest for Registers {
    fn seat(&self) -> Seat {
        Seat::After
    }

    fn teach(
        &self,
        _: &Backbone,
        batch: &[Sequence],
        step: &Step<'_>,
        layouts: &mut [Layout],
        pass: &mut Pass<'_>,
    ) -> Result<Losses> {
        for (row, (layout, sequence)) in layouts.iter_mut().zip(batch).enumerate() {
            self.config.add_registers(layout, &mut step.of_row(row, sequence).named(REGISTER).rng())?;
        }
        pass.vectors.push((REGISTER, self.registers.val()));
        Ok(Losses::default())
    }

    fn weigh(&self, losses: Losses) -> Losses {
        self.config.weigh(losses)
    }
}

/// A backbone with registers. Make one with [`MutorConfig::init`]. Its backbone needs nothing else to generate.
#[derive(Module, Debug)]
pub struct Mutor {
    backbone: Backbone,
    guest: Registers,
}

impl Method for Mutor {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.loss_with(&Guests::default(), batch, step)
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.generate(prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.plain_batch(Pass::default())
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        Ok(vec![self.attention(&Guests::default().after(&self.guest), sequence, decoding)?])
    }
}

impl Host for Mutor {
    fn backbone(&self) -> &Backbone {
        &self.backbone
    }

    fn loss_with(&self, guests: &Guests<'_>, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.backbone.loss_among(&guests.after(&self.guest), batch, step, |_, _| {})
    }
}
