//! Stepwise internalisation of a chain of thought.

use tacit_backbone::Backbone;
use tacit_core::{Result, Task, require};
use tacit_data_core::{Dataset, Splits};
use tacit_icot::{Icot, IcotConfig};

use super::config::{Exporting, MethodConfig};
use super::data_checks::{require_steps, usual_size};
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;
use crate::tasks::kinds;

impl MethodConfig for IcotConfig {
    const NAME: &'static str = "icot";
    type Method = Icot;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/icot.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/icot.toml");
    const STEPS_ON_PRETRAINED: u64 = 200;

    fn init(&self, backbone: Backbone, _: u64) -> Result<Icot> {
        IcotConfig::init(self, backbone)
    }

    fn suits_task(task: &str) -> bool {
        kinds::has_steps(task)
    }

    fn check_data(&self, recipe: &ResolvedRecipe, splits: &Splits, _: Option<&dyn Task>) -> Result<()> {
        require_steps(Self::NAME, recipe, splits)
    }

    fn fit_to_data(&mut self, recipe: &mut ResolvedRecipe, _: &Splits, data: &Dataset) -> Result<()> {
        let tokens = usual_size(data, |sequence| sequence.steps.iter().map(Vec::len).sum())?;
        recipe.choose_always("icot.chain_tokens", tokens, "nine in ten chains have up to so many")
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![
            Tunable::around_count("icot.tokens_per_level", self.tokens_per_level, 16),
            Tunable::around("icot.smoothing", self.smoothing),
        ]
    }

    fn exporting() -> Exporting {
        Exporting::Merged(|model, backbone, recipe, _| {
            require!(
                !recipe.section::<Self>(Self::NAME)?.keep_positions,
                "transformers cannot leave the gap of icot.keep_positions; use --format tacit, or train without it"
            );
            Ok((model.copy_weights_to(backbone, "backbone.")?, Vec::new()))
        })
    }
}
