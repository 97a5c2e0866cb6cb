//! Latent lookahead.

use tacit_backbone::Backbone;
use tacit_core::{Result, require};
use tacit_data_core::{Dataset, Splits};
use tacit_lookahead::{Lookahead, LookaheadConfig};

use super::config::{Combining, MethodConfig};
use super::pretrained::start_like_the_prompt_end;
use crate::data::summary::DataSummary;
use crate::recipe::choice::Tunable;
use crate::recipe::resolved::ResolvedRecipe;

/// The cost of a thought grows with the square of its latents.
const MOST_CHOSEN_LATENTS: usize = 8;

impl MethodConfig for LookaheadConfig {
    const NAME: &'static str = "lookahead";
    type Method = Lookahead;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/lookahead.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/lookahead.toml");

    fn init(&self, backbone: Backbone, _: u64) -> Result<Lookahead> {
        LookaheadConfig::init(self, backbone)
    }

    fn fit_to_data(&mut self, recipe: &mut ResolvedRecipe, _: &Splits, data: &Dataset) -> Result<()> {
        start_like_the_prompt_end(Self::NAME, recipe, data)?;
        let DataSummary { answer_tokens, is_text, .. } = DataSummary::of(data)?;
        if is_text {
            return Ok(());
        }
        let lengths = format!("nine in ten answers have up to {answer_tokens} tokens");
        let is_covered = answer_tokens <= MOST_CHOSEN_LATENTS;
        if is_covered {
            recipe.choose("lookahead.latents", answer_tokens.max(2).max(self.decoded_tokens), &lengths)?;
            recipe.choose("lookahead.thoughts", 1, "one thought covers an answer")?;
        } else if !recipe.pretrained.model.is_empty() {
            recipe.choose("lookahead.thoughts", 1, "a thought within an answer would disturb the base model")?;
        }
        Ok(())
    }

    fn search_space(&self) -> Vec<Tunable> {
        vec![
            Tunable::around_count("lookahead.latents", self.latents, 16),
            Tunable::around("lookahead.weight", self.weight),
        ]
    }

    fn reason_to_try(data: &DataSummary) -> Option<String> {
        let several = "an answer has several tokens, and its first may depend on the later ones";
        (data.answer_tokens > 2 && !data.is_text).then(|| several.into())
    }

    fn combining() -> Combining {
        Combining { check_for_rl, ..Combining::main::<Self>().without_room() }
    }
}

fn check_for_rl(recipe: &ResolvedRecipe) -> Result<()> {
    require!(
        recipe.section::<LookaheadConfig>(LookaheadConfig::NAME)?.decoded_tokens == 1,
        "reinforcement learning scores one token from each thought; leave lookahead.decoded_tokens at 1"
    );
    Ok(())
}
