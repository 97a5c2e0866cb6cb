//! Multi-token prediction with extra heads.

use tacit_backbone::Backbone;
use tacit_baselines::{MultiToken, MultiTokenConfig};
use tacit_core::Result;

use super::config::{Exporting, MethodConfig};
use crate::data::summary::DataSummary;
use crate::recipe::choice::Tunable;

impl MethodConfig for MultiTokenConfig {
    const NAME: &'static str = "mtp";
    type Method = MultiToken;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/mtp.toml")];

    fn init(&self, backbone: Backbone, seed: u64) -> Result<MultiToken> {
        MultiTokenConfig::init(self, backbone, seed)
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![Tunable::new("mtp.horizon", [2, 4, 8]), Tunable::around("mtp.weight", self.weight)]
    }

    fn reason_to_try(data: &DataSummary) -> Option<String> {
        data.is_text.then(|| "every place in a text has later tokens to predict".into())
    }

    fn exporting() -> Exporting {
        Exporting::Backbone
    }
}
