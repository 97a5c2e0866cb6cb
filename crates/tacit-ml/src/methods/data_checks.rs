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
#[cfg(any(feature = "coconut", feature = "codi", feature = "dart", feature = "icot", feature = "ladi"))]
pub fn require_steps(method: &str, recipe: &ResolvedRecipe, splits: &Splits) -> Result<()> {
    let rows = splits.sample();
    require!(
        !recipe.data.write_steps,
        "{method} learns its steps on a path of their own; leave data.write_steps false"
    );
    require!(!recipe.data.skip_steps, "{method} learns from written reasoning; leave data.skip_steps false");
    require!(
        rows.is_empty() || rows.iter().any(|row| !recipe.data.steps(&row.example).is_empty()),
        "{method} learns from written reasoning, and {} has none; give its rows a `steps` field, or name one in data.steps_column",
        recipe.data.file
    );
    Ok(())
}

/// For a method whose teacher may drop its last step. `chain` says how many of so many steps it keeps.
#[cfg(any(feature = "codi", feature = "dart"))]
pub fn require_chains(
    method: &str,
    chain: impl Fn(usize) -> usize,
    recipe: &ResolvedRecipe,
    splits: &Splits,
) -> Result<()> {
    require_steps(method, recipe, splits)?;
    let rows = splits.sample().len();
    let empty = sampled(splits).filter(|example| chain(recipe.data.steps(example).len()) == 0).count();
    require!(
        rows == 0 || empty < rows,
        "every example has one step at most, and {method} drops the last; set {method}.drop_last_step = false"
    );
    if empty > 0 {
        let cause = if chain(1) == 0 { " once the last step is dropped" } else { "" };
        let which = if rows < splits.len(tacit_data_core::Split::Train) { "sampled" } else { "training" };
        log::info!("{empty} of {rows} {which} examples have an empty chain{cause}; they are kept");
    }
    Ok(())
}

/// The value of `size` that nine in ten training examples stay within.
#[cfg(any(feature = "coconut", feature = "icot"))]
pub fn usual_size(data: &tacit_data_core::Dataset, size: fn(&tacit_core::Sequence) -> usize) -> Result<usize> {
    let mut sizes: Vec<_> = data.sample(1000)?.iter().map(size).collect();
    sizes.sort_unstable();
    Ok(sizes.get(sizes.len() * 9 / 10).map_or(1, |&size| size.max(1)))
}
