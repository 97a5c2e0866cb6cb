//! L2D: a diffusion path beside a finished model.

use std::collections::BTreeSet;

use tacit_backbone::Backbone;
use tacit_core::{Result, require};
use tacit_data_core::{Dataset, Split, Splits};
use tacit_l2d::{L2d, L2dConfig};

use super::config::{Combining, MethodConfig};
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;

impl MethodConfig for L2dConfig {
    const NAME: &'static str = "l2d";
    type Method = L2d;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/l2d.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/l2d.toml");
    /// The base is then stored with the path, and frozen by the stage.
    const SETTINGS_ON_A_RUN: &'static [&'static str] = &["l2d.warm_up=true", "train.stage_steps=[0]"];

    fn init(&self, backbone: Backbone, seed: u64) -> Result<L2d> {
        L2dConfig::init(self, backbone, seed)
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![Tunable::around("l2d.noise", self.noise), Tunable::around_count("l2d.channels", self.channels, 1024)]
    }

    /// Lists the classes of the data, unless the recipe does.
    fn fit_to_data(&mut self, recipe: &mut ResolvedRecipe, splits: &Splits, _: &Dataset) -> Result<()> {
        // A run without adapters is expected to hold every weight, and a frozen base is not stored.
        require!(
            self.warm_up || recipe.lora.rank > 0 || recipe.pretrained.model.is_empty(),
            "l2d leaves the base model as it is; leave lora.rank out, and train the whole path with l2d.path_rank = 0"
        );
        let rows = |split| if split == Split::Train { splits.sample() } else { splits.rows(split) };
        let classes =
            |split| rows(split).iter().map(|row| (&row.example.class, &row.place)).filter(|it| !it.0.is_empty());
        let known: BTreeSet<_> = match self.classes.is_empty() {
            true => classes(Split::Train).map(|it| it.0).collect(),
            false => self.classes.iter().collect(),
        };
        require!(
            known.len() <= 1000,
            "data.class_column holds {} classes; name a column with 1000 at most",
            known.len()
        );
        for (class, place) in [Split::Train, Split::Validation, Split::Test].into_iter().flat_map(classes) {
            require!(known.contains(class), "{place}: the class {class:?} is not trained; use one of {known:?}");
        }
        if self.classes.is_empty() {
            self.classes = known.into_iter().cloned().collect();
        }
        Ok(())
    }

    fn combining() -> Combining {
        Combining::never("trains beside a finished model, which --model RUN can name")
    }
}
