//! CODI: continuous thoughts, by self-distillation.

use tacit_backbone::Backbone;
use tacit_codi::{Codi, CodiConfig};
use tacit_core::{Result, Task};
use tacit_data_core::{Dataset, Splits};

use super::config::MethodConfig;
use super::data_checks::require_chains;
use super::pretrained::start_like_the_prompt_end;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;
use crate::tasks::kinds;

impl MethodConfig for CodiConfig {
    const NAME: &'static str = "codi";
    type Method = Codi;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/codi.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/codi.toml");
    const STEPS_ON_PRETRAINED: u64 = 200;

    fn init(&self, backbone: Backbone, seed: u64) -> Result<Codi> {
        CodiConfig::init(self, backbone, seed)
    }

    fn suits_task(task: &str) -> bool {
        kinds::has_steps(task)
    }

    fn check_data(&self, recipe: &ResolvedRecipe, splits: &Splits, _: Option<&dyn Task>) -> Result<()> {
        require_chains(Self::NAME, |steps| self.chain(&vec![(); steps]).len(), recipe, splits)
    }

    fn fit_to_data(&mut self, recipe: &mut ResolvedRecipe, _: &Splits, data: &Dataset) -> Result<()> {
        start_like_the_prompt_end(Self::NAME, recipe, data)
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![Tunable::around_count("codi.thoughts", self.thoughts, 16), Tunable::around("codi.weight", self.weight)]
    }
}
