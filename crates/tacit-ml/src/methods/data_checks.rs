//! What several methods ask of their data.

use tacit_core::{Result, require};
use tacit_data_core::Splits;

use crate::data::sample::sampled;
use crate::recipe::resolved::ResolvedRecipe;

/// For a method that learns from rewards.
pub fn require_rewards(method: &str, recipe: &ResolvedRecipe, splits: &Splits) -> Result<()> {
    let file = &recipe.data.file;
    let train = || sampled(splits);
    require!(
        !train().any(|example| example.is_text()),
        "{method} learns from the rewards of answers, and {file} is plain text; give it a file of prompts and answers"
    );
    require!(
        train().next().is_none()
            || train().any(|example| !example.answer.is_empty())
            || recipe.train.of_stage(0).steps == 0,
        "{file} has no answers for {method}'s cold start; skip the stages before the last with a 0 for each in train.stage_steps"
    );
    Ok(())
}

/// For a method that learns from written reasoning.
#[cfg(any(feature = "dart", feature = "ladi"))]
pub fn require_steps(method: &str, recipe: &ResolvedRecipe, splits: &Splits) -> Result<()> {
    let rows = splits.sample();
    require!(
        !recipe.data.write_steps,
        "{method} learns its steps on a path of their own; leave data.write_steps false"
    );
    require!(
        rows.is_empty() || rows.iter().any(|row| !recipe.data.steps(&row.example).is_empty()),
        "{method} learns from written reasoning, and {} has none; give its rows a `steps` field, or name one in data.steps_column",
        recipe.data.file
    );
    Ok(())
}
