//! Pause tokens before the answer.

use tacit_backbone::Backbone;
use tacit_baselines::{Pause, PauseConfig};
use tacit_core::Result;
use tacit_data_core::{Dataset, Splits};

use super::config::{Combining, MethodConfig};
use super::pretrained::start_like_the_prompt_end;
use crate::data::summary::DataSummary;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;

impl MethodConfig for PauseConfig {
    const NAME: &'static str = "pause";
    type Method = Pause;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/pause.toml")];

    fn init(&self, backbone: Backbone, seed: u64) -> Result<Pause> {
        PauseConfig::init(self, backbone, seed)
    }

    fn fit_to_data(&mut self, recipe: &mut ResolvedRecipe, _: &Splits, data: &Dataset) -> Result<()> {
        start_like_the_prompt_end(Self::NAME, recipe, data)
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![Tunable::around_count("pause.tokens", self.tokens, 1024)]
    }

    fn reason_to_try(data: &DataSummary) -> Option<String> {
        (data.answer_tokens <= 2).then(|| "an answer is one token, so only more computation before it can help".into())
    }

    fn combining() -> Combining {
        Combining::main::<Self>()
    }
}
