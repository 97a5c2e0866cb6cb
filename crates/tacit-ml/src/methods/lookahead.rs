//! Latent lookahead.

use tacit_backbone::Backbone;
use tacit_core::{Result, require};
use tacit_lookahead::{Lookahead, LookaheadConfig};

use super::config::{Combining, MethodConfig};
use crate::recipe::resolved::ResolvedRecipe;

impl MethodConfig for LookaheadConfig {
    const NAME: &'static str = "lookahead";
    type Method = Lookahead;
    const PRESETS: &'static [&'static str] = &[include_str!("../../presets/methods/lookahead.toml")];
    const PAPER_PRESET: &'static str = include_str!("../../presets/papers/lookahead.toml");

    fn init(&self, backbone: Backbone, _: u64) -> Result<Lookahead> {
        LookaheadConfig::init(self, backbone)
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
