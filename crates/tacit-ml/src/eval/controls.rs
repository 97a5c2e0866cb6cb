//! Checks on an accuracy: whether it rests on the model's thoughts, and whether a shortcut would reach it.

use burn::module::Module;
use tacit_core::{Ablation, Data, Method, Prediction, Prompt, Result, Sequence};
use tacit_data_core::{Dataset, Split, Splits};

use crate::model::Model;
use crate::recipe::resolved::ResolvedRecipe;
use crate::statistics::mean;

type Figures = Vec<(&'static str, f64)>;

fn accuracy(data: &Dataset, sequences: &[Sequence], predictions: &[Prediction]) -> Result<f64> {
    Ok(mean(&data.verdicts(sequences, predictions)?.into_iter().flatten().map(f64::from).collect::<Vec<_>>()))
}

/// The accuracy without thoughts and with another problem's, for a model that has any.
pub fn of_thoughts(model: &Model, data: &Dataset, sequences: &[Sequence], recipe: &ResolvedRecipe) -> Result<Figures> {
    let model = model.valid();
    let mut sequences = sequences.to_vec();
    // Neighbours then have prompts of about one length, and so their thoughts about one position.
    sequences.sort_by_key(|sequence| sequence.prompt.length());
    let prompts = Sequence::prompts(&sequences);
    let neighbour = |at: usize| {
        prompts[at..].iter().chain(prompts[..at].iter().rev()).find(|other| **other != prompts[at]).cloned()
    };
    let others: Option<Vec<Prompt>> = (0..prompts.len()).map(neighbour).collect();
    let size = recipe.eval.batch_size;
    let score = |others: Option<&[Prompt]>| -> Result<Option<f64>> {
        let mut predictions = Vec::new();
        for (start, batch) in (0..).step_by(size).zip(prompts.chunks(size)) {
            let ablation =
                others.map_or(Ablation::Removed, |others| Ablation::Swapped(&others[start..][..batch.len()]));
            let Some(own) = model.predict_ablated(batch, ablation, &recipe.decoding())? else { return Ok(None) };
            predictions.extend(own);
        }
        accuracy(data, &sequences, &predictions).map(Some)
    };
    let removed = score(None)?.map(|accuracy| ("accuracy_without_thoughts", accuracy));
    let swapped = others.map_or(Ok(None), |others| score(Some(&others)))?;
    Ok(removed.into_iter().chain(swapped.map(|accuracy| ("accuracy_with_swapped_thoughts", accuracy))).collect())
}

/// What the task's shortcut scores on `sequences`, and what the model scores on problems that have none.
pub fn of_shortcut(model: &Model, data: &Dataset, sequences: &[Sequence], recipe: &ResolvedRecipe) -> Result<Figures> {
    let Some(task) = data.task() else { return Ok(Vec::new()) };
    let chances = sequences.iter().map(|sequence| task.shortcut(&sequence.source.as_ref()?.prompt));
    let mut figures = Vec::from_iter(chances.collect::<Option<Vec<_>>>().map(|all| ("shortcut_accuracy", mean(&all))));
    if let Some(harder) = task.without_shortcut() {
        let mut config = recipe.data.clone();
        config.train_examples = 0;
        config.validation_examples = 1;
        // A model of a user's smaller problems may not hold the task's own.
        let sequences = data.encode(Splits::from_task(&*harder, &config)?.rows(Split::Test));
        let Ok(sequences) =
            sequences.inspect_err(|error| log::warn!("there is no score without the shortcut: {error}"))
        else {
            return Ok(figures);
        };
        let predictions =
            tacit_train::predict(model, &Sequence::prompts(&sequences), &recipe.decoding(), recipe.eval.batch_size)?;
        figures.push(("accuracy_without_shortcut", accuracy(data, &sequences, &predictions)?));
    }
    Ok(figures)
}
