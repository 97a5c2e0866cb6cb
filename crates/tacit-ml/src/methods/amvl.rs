//! AMVL: variational latents before the answer.

use tacit_amvl::{Amvl, AmvlConfig};
use tacit_backbone::{Backbone, Seat};
use tacit_core::Result;
use tacit_data_core::{Dataset, Splits};

use super::config::{Combining, MethodConfig};
use super::pretrained::start_like_the_prompt_end;
use crate::data::summary::DataSummary;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;

impl MethodConfig for AmvlConfig {
    const NAME: &'static str = "amvl";
    type Method = Amvl;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/amvl.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/amvl.toml");

    fn init(&self, backbone: Backbone, seed: u64) -> Result<Amvl> {
        AmvlConfig::init(self, backbone, seed)
    }

    fn fit_to_data(&mut self, recipe: &mut ResolvedRecipe, _: &Splits, data: &Dataset) -> Result<()> {
        start_like_the_prompt_end(Self::NAME, recipe, data)
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![
            Tunable::around_count("amvl.slots", self.slots, 256),
            Tunable::new("amvl.reverse_weight", [0.0, 0.5, 2.0]),
            Tunable::new("amvl.max_log_variance", [0.0, 20.0]),
        ]
    }

    fn reason_to_try(data: &DataSummary) -> Option<String> {
        data.has_images.then(|| "the questions are about images".into())
    }

    fn stage_count(&self) -> usize {
        1 + usize::from(self.warm_up)
    }

    fn combining() -> Combining {
        Combining::main::<Self>().or_add_on(Seat::Before, Self::latents).without_room()
    }
}
