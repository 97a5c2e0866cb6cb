//! GRPO after supervised training, alone or after another method.

use tacit_backbone::Backbone;
use tacit_core::{Result, Task};
use tacit_data_core::Splits;
use tacit_rl::{Grpo, GrpoConfig};

use super::config::{Combining, Exporting, MethodConfig, Role};
use super::data_checks::require_rewards;
use crate::model::Model;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;

impl MethodConfig for GrpoConfig {
    const NAME: &'static str = "grpo";
    type Method = Grpo;
    const PRESETS: &'static [&'static str] =
        &[include_str!("../../presets/methods/rl.toml"), include_str!("../../presets/methods/grpo.toml")];
    const STAGES_BEFORE_RL: usize = 1;

    fn init(&self, backbone: Backbone, _: u64) -> Result<Grpo> {
        GrpoConfig::init(self, backbone)
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![
            Tunable::around_count("grpo.answers", self.answers, 64),
            Tunable::new("grpo.policy.entropy_weight", [0.0, 0.01]),
        ]
    }

    fn check_data(&self, recipe: &ResolvedRecipe, splits: &Splits, _: Option<&dyn Task>) -> Result<()> {
        require_rewards(Self::NAME, recipe, splits)
    }

    fn combining() -> Combining {
        Combining::new(Role::Reinforcing(|main, recipe| {
            Ok(Model::new(recipe.section::<Self>(Self::NAME)?.after(main)?))
        }))
    }

    fn exporting() -> Exporting {
        Exporting::Backbone
    }
}
