//! Coconut: continuous thoughts, by a curriculum.

use tacit_backbone::Backbone;
use tacit_coconut::{Coconut, CoconutConfig};
use tacit_core::{Result, Task};
use tacit_data_core::{Dataset, Splits};

use super::config::MethodConfig;
use super::data_checks::{require_steps, usual_size};
use super::pretrained::start_like_the_prompt_end;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;
use crate::tasks::kinds;

/// Each thought is a forward pass of its own.
const MOST_CHOSEN_STEPS: usize = 6;

impl MethodConfig for CoconutConfig {
    const NAME: &'static str = "coconut";
    type Method = Coconut;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/coconut.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/coconut.toml");
    const STEPS_ON_PRETRAINED: u64 = 200;

    fn init(&self, backbone: Backbone, seed: u64) -> Result<Coconut> {
        CoconutConfig::init(self, backbone, seed)
    }

    fn suits_task(task: &str) -> bool {
        kinds::has_steps(task)
    }

    fn check_data(&self, recipe: &ResolvedRecipe, splits: &Splits, _: Option<&dyn Task>) -> Result<()> {
        require_steps(Self::NAME, recipe, splits)
    }

    fn fit_to_data(&mut self, recipe: &mut ResolvedRecipe, _: &Splits, data: &Dataset) -> Result<()> {
        start_like_the_prompt_end(Self::NAME, recipe, data)?;
        let steps = usual_size(data, |sequence| sequence.steps.len())?;
        let reason = format!("nine in ten examples have up to {steps} steps");
        // It takes the number from any task too, whose chain its settings may lengthen.
        recipe.choose_always("coconut.replaced_steps", steps.min(MOST_CHOSEN_STEPS), &reason)
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![
            Tunable::around_count("coconut.thoughts_per_step", self.thoughts_per_step, 4),
            Tunable::new("coconut.earlier_levels", [0.3, 0.0]),
        ]
    }
}
