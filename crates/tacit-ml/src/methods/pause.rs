//! Pause tokens before the answer.

use tacit_backbone::Backbone;
use tacit_baselines::{Pause, PauseConfig};
use tacit_core::Result;

use super::config::{Combining, MethodConfig};

impl MethodConfig for PauseConfig {
    const NAME: &'static str = "pause";
    type Method = Pause;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/pause.toml")];

    fn init(&self, backbone: Backbone, seed: u64) -> Result<Pause> {
        PauseConfig::init(self, backbone, seed)
    }

    fn combining() -> Combining {
        Combining::main::<Self>()
    }
}
