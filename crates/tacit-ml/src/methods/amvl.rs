//! AMVL: variational latents before the answer.

use tacit_amvl::{Amvl, AmvlConfig};
use tacit_backbone::{Backbone, Seat};
use tacit_core::Result;

use super::config::{Combining, MethodConfig};

impl MethodConfig for AmvlConfig {
    const NAME: &'static str = "amvl";
    type Method = Amvl;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/amvl.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/amvl.toml");

    fn init(&self, backbone: Backbone, seed: u64) -> Result<Amvl> {
        AmvlConfig::init(self, backbone, seed)
    }

    fn stage_count(&self) -> usize {
        1 + usize::from(self.warm_up)
    }

    fn combining() -> Combining {
        Combining::main::<Self>().or_add_on(Seat::Before, Self::latents).without_room()
    }
}
