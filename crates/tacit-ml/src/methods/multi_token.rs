//! Multi-token prediction with extra heads.

use tacit_backbone::Backbone;
use tacit_baselines::{MultiToken, MultiTokenConfig};
use tacit_core::Result;

use super::config::{Exporting, MethodConfig};

impl MethodConfig for MultiTokenConfig {
    const NAME: &'static str = "mtp";
    type Method = MultiToken;

    fn init(&self, backbone: Backbone, seed: u64) -> Result<MultiToken> {
        MultiTokenConfig::init(self, backbone, seed)
    }

    fn exporting() -> Exporting {
        Exporting::Backbone
    }
}
