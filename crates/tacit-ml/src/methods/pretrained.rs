//! How methods start on a pretrained model.

use tacit_core::{Error, Result};
use tacit_data_core::Dataset;

use crate::data::summary::DataSummary;
use crate::recipe::resolved::{RECIPE, ResolvedRecipe, Start};

/// Starts a method's own slots as copies of the prompt's last token, after which the base model answers as it would.
pub fn start_like_the_prompt_end(method: &str, recipe: &mut ResolvedRecipe, data: &Dataset) -> Result<()> {
    let end = DataSummary::of(data)?.prompt_end;
    let text = data.tokenizer().decode(&[end]);
    let reason = format!("prompts end in that token, {text:?}, and more of it disturbs the base model least");
    choose_start(recipe, [method, "start_like"], &format!("[{end}]"), &reason)
}

/// On a pretrained model, chooses a key of a method's section. Weights that a run has trained need the value that it had.
pub fn choose_start(recipe: &mut ResolvedRecipe, [method, name]: [&str; 2], value: &str, reason: &str) -> Result<()> {
    let key = format!("{method}.{name}");
    if let Start::Weights(run) = &recipe.start {
        let path = run.join(RECIPE);
        let text = tacit_data_core::files::read_text(&path)?;
        let earlier: toml::Table =
            text.parse().map_err(|cause| Error::Input(format!("{}: {cause}", path.display())))?;
        if let Some(section) = earlier.get(method) {
            return section.get(name).map_or(Ok(()), |value| recipe.choose(&key, value, "the earlier run has that"));
        }
    }
    if recipe.pretrained.model.is_empty() { Ok(()) } else { recipe.choose(&key, value, reason) }
}
