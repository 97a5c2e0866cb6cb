//! STAR-LDM: a diffused plan of the continuation.

use tacit_backbone::Backbone;
use tacit_core::{Data, Example, Result, Task, require};
use tacit_data_core::{Dataset, Splits};
use tacit_star_ldm::{StarLdm, StarLdmConfig};

use super::config::{Combining, MethodConfig};
use crate::data::sample::sampled;
use crate::hub::Reading;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;
use crate::tasks::kinds;

impl MethodConfig for StarLdmConfig {
    const NAME: &'static str = "star-ldm";
    type Method = StarLdm;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/star-ldm.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/star-ldm.toml");
    const TEXT_ENCODER: Option<Reading> = Some(Reading::Sentence);

    fn init(&self, backbone: Backbone, seed: u64) -> Result<StarLdm> {
        StarLdmConfig::init(self, backbone, seed)
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![Tunable::around("star-ldm.weight", self.weight), Tunable::around_count("star-ldm.slots", self.slots, 64)]
    }

    fn suits_task(task: &str) -> bool {
        task == kinds::TEXT
    }

    fn check_data(&self, recipe: &ResolvedRecipe, splits: &Splits, _: Option<&dyn Task>) -> Result<()> {
        require!(!recipe.encoder.model.is_empty(), "star-ldm needs a sentence encoder; name one in encoder.model");
        require!(
            recipe.data.cuts > 0 || !sampled(splits).any(Example::is_text),
            "star-ldm needs plain text cut into prefix and continuation; set data.cuts to 1 or more"
        );
        Ok(())
    }

    fn fit_to_data(&mut self, _: &mut ResolvedRecipe, splits: &Splits, data: &Dataset) -> Result<()> {
        if let Some(features) = data.validation().iter().find_map(|sequence| sequence.features.as_ref()) {
            self.channels = features.shape()[1];
        }
        if !sampled(splits).any(Example::is_text) {
            self.learn_prefix = false;
        }
        Ok(())
    }

    fn combining() -> Combining {
        Combining::never("reads and denoises its plan in passes of its own")
    }
}
