//! A transformer whose blocks run several times.

use tacit_backbone::Backbone;
use tacit_baselines::{Looped, LoopedConfig};
use tacit_core::Result;

use super::config::MethodConfig;

impl MethodConfig for LoopedConfig {
    const NAME: &'static str = "looped";
    type Method = Looped;

    fn init(&self, backbone: Backbone, _: u64) -> Result<Looped> {
        LoopedConfig::init(self, backbone)
    }
}
