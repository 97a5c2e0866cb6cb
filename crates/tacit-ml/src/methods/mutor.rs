//! MuToR: registers that predict later tokens in training.

use tacit_backbone::{Backbone, Seat};
use tacit_core::Result;
use tacit_mutor::{Mutor, MutorConfig};

use super::config::{Combining, Exporting, MethodConfig};
use crate::tasks::kinds;

impl MethodConfig for MutorConfig {
    const NAME: &'static str = "mutor";
    type Method = Mutor;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/mutor.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/mutor.toml");

    fn init(&self, backbone: Backbone, seed: u64) -> Result<Mutor> {
        MutorConfig::init(self, backbone, seed)
    }

    fn suits_task(task: &str) -> bool {
        kinds::has_questions(task) || task == kinds::DIGITS
    }

    fn combining() -> Combining {
        Combining::main::<Self>().or_add_on(Seat::After, Self::registers)
    }

    fn exporting() -> Exporting {
        Exporting::Backbone
    }
}
