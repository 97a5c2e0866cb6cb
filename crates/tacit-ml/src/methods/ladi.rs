//! LaDi-RL: reinforcement learning over diffused thought blocks.

use tacit_backbone::Backbone;
use tacit_core::{Result, Task};
use tacit_data_core::Splits;
use tacit_ladi::{Ladi, LadiConfig};

use super::config::{Combining, MethodConfig};
use super::data_checks::{require_rewards, require_steps};
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;
use crate::tasks::kinds;

impl MethodConfig for LadiConfig {
    const NAME: &'static str = "ladi";
    type Method = Ladi;
    const PRESETS: &'static [&'static str] =
        &[include_str!("../../presets/methods/rl.toml"), include_str!("../../presets/methods/ladi.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/ladi.toml");
    const STAGES_BEFORE_RL: usize = 2;
    const STEPS_ON_PRETRAINED: u64 = 600;

    fn init(&self, backbone: Backbone, seed: u64) -> Result<Ladi> {
        LadiConfig::init(self, backbone, seed)
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![Tunable::around_count("ladi.slots", self.slots, 64), Tunable::around("ladi.flow_weight", self.flow_weight)]
    }

    fn suits_task(task: &str) -> bool {
        kinds::has_steps(task)
    }

    fn check_data(&self, recipe: &ResolvedRecipe, splits: &Splits, _: Option<&dyn Task>) -> Result<()> {
        self.check_sharding(recipe.train.shard)?;
        require_rewards(Self::NAME, recipe, splits)?;
        require_steps(Self::NAME, recipe, splits)
    }

    fn combining() -> Combining {
        Combining::never("has latents and reinforcement learning of its own")
    }
}
