//! A transformer whose blocks run several times.

use tacit_backbone::Backbone;
use tacit_baselines::{Looped, LoopedConfig};
use tacit_core::Result;
use tacit_data_core::{Dataset, Splits};

use super::config::MethodConfig;
use super::pretrained::choose_start;
use crate::data::summary::DataSummary;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;

impl MethodConfig for LoopedConfig {
    const NAME: &'static str = "looped";
    type Method = Looped;

    fn init(&self, backbone: Backbone, _: u64) -> Result<Looped> {
        LoopedConfig::init(self, backbone)
    }

    fn fit_to_data(&mut self, recipe: &mut ResolvedRecipe, _: &Splits, _: &Dataset) -> Result<()> {
        choose_start(recipe, [Self::NAME, "gated"], "true", "a pretrained model cannot read its own output")
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![Tunable::new("looped.loops", [2, 3, 4])]
    }

    fn reason_to_try(data: &DataSummary) -> Option<String> {
        (data.answer_tokens <= 2).then(|| "an answer is one token, which may need more depth".into())
    }
}
