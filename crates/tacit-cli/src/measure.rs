//! The figures that `eval` and `train` report.

use std::time::{Duration, Instant};

use rand::seq::SliceRandom;
use serde_json::{Map, Value, json};
use tacit_core::{Data, Decoding, NEXT_TOKEN, Prediction, Result, Sequence, Streams};
use tacit_data::Dataset;

use crate::bench::{mean, median};
use crate::model::Model;
use crate::published::Published;
use crate::recipe::Recipe;
use crate::run::Run;
use crate::{coverage, sampling};

/// Prompts are answered one at a time to measure latency, until there are this many or the time is up.
const TIMED_PROMPTS: usize = 25;
const TIMED_FOR: Duration = Duration::from_secs(2);

/// The figures, and the predictions behind them.
pub fn measure(
    model: &dyn Model,
    data: &Dataset,
    sequences: &[Sequence],
    run: &Run,
) -> Result<(Map<String, Value>, Vec<Prediction>)> {
    let recipe = &run.recipe;
    let has_prompts = sequences.iter().any(|sequence| sequence.source.is_some());
    let decoding = has_prompts.then(|| recipe.decoding());
    let evaluation = model.evaluate(data, sequences, decoding.as_ref(), recipe.eval.batch_size)?;
    let mut figures = Map::new();
    figures.insert("loss".into(), json!(evaluation.loss));
    figures.insert("accuracy".into(), json!(evaluation.accuracy));
    figures.insert("examples".into(), sequences.len().into());
    figures.extend(evaluation.terms.iter().map(|(name, &value)| (format!("{name}_loss"), value.into())));
    figures.insert("perplexity".into(), json!(evaluation.terms.get(NEXT_TOKEN).map(|loss| loss.exp())));
    figures.extend(evaluation.figures.iter().map(|(&name, &value)| (name.into(), value.into())));
    if let Some(decoding) = &decoding {
        figures.insert("latency_ms".into(), latency_ms(model, sequences, decoding)?.into());
        if evaluation.accuracy.is_some() && sequences.iter().any(|sequence| sequence.prompt.image.is_some()) {
            figures.insert("shuffled_accuracy".into(), json!(shuffled_accuracy(model, data, sequences, recipe)?));
        }
    }

    if let (Some(decoding), Some(_)) = (&decoding, evaluation.accuracy) {
        figures.extend(sampling::figures(
            model,
            data,
            sequences,
            evaluation.predictions.clone(),
            evaluation.rewards,
            recipe,
        )?);
        if let Some(start) = model.at_start(&run.folder)? {
            let first = start.predict(&Sequence::prompts(sequences), decoding, recipe.eval.batch_size)?;
            let rewards = data.rewards(&sequences.iter().zip(&first).collect::<Vec<_>>())?;
            let before = sampling::figures(&*start, data, sequences, first, rewards, recipe)?;
            figures.extend(before.into_iter().map(|(name, value)| (format!("start_{name}"), value)));
        }
    }
    let covered = coverage::figures(model, data, sequences, &evaluation.predictions, recipe)?;
    figures.extend(covered.into_iter().map(|(name, value)| (name.into(), value.into())));
    if let Some(published) = Published::of(recipe) {
        figures.extend(published.figures(run, data, sequences, &evaluation.predictions)?);
    }
    Ok((figures, evaluation.predictions))
}

fn latency_ms(model: &dyn Model, sequences: &[Sequence], decoding: &Decoding) -> Result<f64> {
    let start = Instant::now();
    let mut times = Vec::new();
    for sequence in sequences.iter().take(TIMED_PROMPTS) {
        let asked = Instant::now();
        model.predict(std::slice::from_ref(&sequence.prompt), decoding, 1)?;
        times.push(1e3 * asked.elapsed().as_secs_f64());
        if start.elapsed() > TIMED_FOR {
            break;
        }
    }
    Ok(median(&times))
}

/// The accuracy when each question gets another's image. What is left of it does not come from looking.
fn shuffled_accuracy(model: &dyn Model, data: &Dataset, sequences: &[Sequence], recipe: &Recipe) -> Result<f64> {
    let mut shown: Vec<_> = (0..sequences.len()).filter(|&index| sequences[index].prompt.image.is_some()).collect();
    shown.shuffle(&mut Streams::new(recipe.seed).named("shuffled images").rng());
    let mut prompts = Sequence::prompts(sequences);
    let key = |index: usize| sequences[index].prompt.image.as_ref().map(tacit_core::Features::key);
    for (place, &index) in shown.iter().enumerate() {
        // Several questions may be about one picture.
        let other = shown[place..].iter().chain(&shown[..place]).find(|&&other| key(other) != key(index));
        prompts[index].image = sequences[*other.unwrap_or(&index)].prompt.image.clone();
    }
    let predictions = model.predict(&prompts, &recipe.decoding(), recipe.eval.batch_size)?;
    Ok(mean(&data.verdicts(sequences, &predictions)?.into_iter().flatten().map(f64::from).collect::<Vec<_>>()))
}
