//! DART: silent tokens, distilled from written reasoning.

use tacit_backbone::Backbone;
use tacit_core::{Result, Task, require};
use tacit_dart::{Dart, DartConfig};
use tacit_data_core::{Split, Splits};

use super::config::{Combining, Exporting, MethodConfig};
use super::data_checks::require_steps;
use crate::data::sample::sampled;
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
        require_steps(Self::NAME, recipe, splits)?;
        let rows = splits.sample().len();
        let steps = || sampled(splits).map(|example| recipe.data.steps(example));
        let empty = steps().filter(|steps| self.chain(steps).is_empty()).count();
        require!(
            rows == 0 || empty < rows,
            "every example has one step at most, and dart drops the last; set dart.drop_last_step = false"
        );
        if empty > 0 {
            let cause = if self.drop_last_step { " once the last step is dropped" } else { "" };
            let which = if rows < splits.len(Split::Train) { "sampled" } else { "training" };
            log::info!("{empty} of {rows} {which} examples have an empty chain{cause}; they are kept");
        }
        Ok(())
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
