//! DART: silent tokens, distilled from written reasoning.

use tacit_backbone::Backbone;
use tacit_core::{Result, Task};
use tacit_dart::{Dart, DartConfig};
use tacit_data_core::Splits;

use super::config::{Combining, Exporting, MethodConfig};
use super::data_checks::require_chains;
use crate::data::summary::DataSummary;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;
use crate::tasks::kinds;

impl MethodConfig for DartConfig {
    const NAME: &'static str = "dart";
    type Method = Dart;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/dart.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/dart.toml");

    fn init(&self, backbone: Backbone, seed: u64) -> Result<Dart> {
        DartConfig::init(self, backbone, seed)
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![
            Tunable::around_count("dart.silent_tokens", self.silent_tokens, 64),
            Tunable::around("dart.weight", self.weight),
        ]
    }

    fn reason_to_try(data: &DataSummary) -> Option<String> {
        data.has_steps.then(|| "the rows have written reasoning to distil".into())
    }

    fn suits_task(task: &str) -> bool {
        kinds::has_steps(task)
    }

    fn check_data(&self, recipe: &ResolvedRecipe, splits: &Splits, _: Option<&dyn Task>) -> Result<()> {
        require_chains(Self::NAME, |steps| self.chain(&vec![(); steps]).len(), recipe, splits)
    }

    fn stage_count(&self) -> usize {
        1 + usize::from(self.warm_up)
    }

    fn combining() -> Combining {
        Combining::main::<Self>()
    }

    fn exporting() -> Exporting {
        Exporting::Merged(|model, backbone, recipe, token| {
            let untrained = recipe.section::<Self>(Self::NAME)?.init(backbone, recipe.seed)?;
            model.copy_weights_to(untrained, "")?.merged(token)
        })
    }
}
