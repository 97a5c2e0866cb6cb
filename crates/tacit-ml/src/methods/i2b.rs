//! I²B-LPO: reinforcement learning with latent branches.

use tacit_backbone::Backbone;
use tacit_core::{Result, Task};
use tacit_data_core::Splits;
use tacit_i2b::{I2b, I2bConfig};

use super::config::{Combining, Exporting, MethodConfig};
use super::data_checks::require_rewards;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;

impl MethodConfig for I2bConfig {
    const NAME: &'static str = "i2b";
    type Method = I2b;
    const PRESETS: &'static [&'static str] =
        &[include_str!("../../presets/methods/rl.toml"), include_str!("../../presets/methods/i2b.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/i2b.toml");
    const STAGES_BEFORE_RL: usize = 2;

    fn init(&self, backbone: Backbone, seed: u64) -> Result<I2b> {
        I2bConfig::init(self, backbone, seed)
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![
            Tunable::around("i2b.first_strength", self.first_strength),
            Tunable::new("i2b.policy.entropy_weight", [0.0, 0.01]),
        ]
    }

    fn check_data(&self, recipe: &ResolvedRecipe, splits: &Splits, _: Option<&dyn Task>) -> Result<()> {
        require_rewards(Self::NAME, recipe, splits)
    }

    fn combining() -> Combining {
        Combining::never("has latents and reinforcement learning of its own")
    }

    fn exporting() -> Exporting {
        Exporting::Backbone
    }
}
