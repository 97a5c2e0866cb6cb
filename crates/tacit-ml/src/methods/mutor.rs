//! MuToR: registers that predict later tokens in training.

use tacit_backbone::{Backbone, Seat};
use tacit_core::Result;
use tacit_data_core::{Dataset, Splits};
use tacit_mutor::{Mutor, MutorConfig};

use super::config::{Combining, Exporting, MethodConfig};
use crate::data::summary::DataSummary;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;
use crate::tasks::kinds;

impl MethodConfig for MutorConfig {
    const NAME: &'static str = "mutor";
    type Method = Mutor;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/mutor.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/mutor.toml");

    fn init(&self, backbone: Backbone, seed: u64) -> Result<Mutor> {
        MutorConfig::init(self, backbone, seed)
    }

    fn fit_to_data(&mut self, recipe: &mut ResolvedRecipe, _: &Splits, data: &Dataset) -> Result<()> {
        let DataSummary { answer_tokens, is_text, .. } = DataSummary::of(data)?;
        if is_text || self.image_width > 0 {
            return Ok(());
        }
        // The last token of an answer only ends it.
        let furthest = answer_tokens.saturating_sub(1).min(self.max_offset).max(self.min_offset);
        recipe.choose("mutor.max_offset", furthest, &format!("nine in ten answers have up to {answer_tokens} tokens"))
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![
            Tunable::new("mutor.weight", [0.7, 0.1, 0.3]),
            Tunable::new("mutor.min_offset", [1, self.max_offset.min(2)]),
            Tunable::new("mutor.start_as_separator", [false, true]),
        ]
    }

    fn reason_to_try(data: &DataSummary) -> Option<String> {
        (data.answer_tokens > 2).then(|| "there are later tokens to predict, and it costs nothing at inference".into())
    }

    fn suits_task(task: &str) -> bool {
        kinds::has_questions(task) || task == kinds::DIGITS
    }

    fn combining() -> Combining {
        Combining::main::<Self>().or_add_on(Seat::After, Self::registers)
    }

    fn exporting() -> Exporting {
        Exporting::Backbone
    }
}
