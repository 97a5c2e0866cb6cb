use tacit_core::{Prediction, Result, Sequence};
use tacit_data_core::Dataset;
use tacit_data_core::files::arc::{ArcConfig, Attempts};

use crate::recipe::resolved::ResolvedRecipe;

/// What an ARC run's predictions vote for.
pub fn attempts(
    recipe: &ResolvedRecipe,
    data: &Dataset,
    sequences: &[Sequence],
    predictions: &[Prediction],
) -> Result<Attempts> {
    let pairs = sequences.iter().zip(predictions);
    let read = pairs
        .filter_map(|(sequence, prediction)| Some((sequence.source.as_deref()?, data.read(sequence, prediction).1)));
    Ok(recipe.section::<ArcConfig>(&recipe.task)?.attempts(read))
}
