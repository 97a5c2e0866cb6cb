//! The figures that `eval` and `train` report.

use std::time::{Duration, Instant};

use rand::seq::SliceRandom;
use serde_json::{Map, Value, json};
use tacit_core::{Data, Decoding, NEXT_TOKEN, Prediction, Result, Sequence, Streams};
use tacit_data::Dataset;

use crate::bench::{mean, median};
use crate::coverage;
use crate::model::Model;
use crate::published::Published;
use crate::recipe::Recipe;
use crate::run::Run;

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

    if let (Some(mut decoding), Some(_), 2..) = (decoding, evaluation.accuracy, recipe.eval.samples) {
        let (prompts, mut rounds) = (Sequence::prompts(sequences), vec![evaluation.predictions.clone()]);
        for _ in 1..recipe.eval.samples {
            decoding.seed = Streams::new(decoding.seed).key();
            rounds.push(model.predict(&prompts, &decoding, recipe.eval.batch_size)?);
        }
        let judge = |(index, sequence)| {
            let samples = rounds
                .iter()
                .map(|round| Some((data.vote(sequence, &round[index]), data.is_right(sequence, &round[index])?)));
            samples.collect::<Option<Vec<_>>>()
        };
        let judged: Vec<_> = sequences.iter().enumerate().filter_map(judge).collect();
        let share = |holds: fn(&[Sample]) -> bool| {
            judged.iter().filter(|samples| holds(samples)).count() as f64 / judged.len() as f64
        };
        figures.insert(
            format!("pass_at_{}", recipe.eval.samples),
            share(|samples| samples.iter().any(|sample| sample.1)).into(),
        );
        figures.insert("majority_accuracy".into(), share(majority_is_right).into());
    }
    let covered = coverage::figures(model, data, sequences, &evaluation.predictions, recipe)?;
    figures.extend(covered.into_iter().map(|(name, value)| (name.into(), value.into())));
    if let Some(published) = Published::of(recipe) {
        figures.extend(published.figures(run, data, sequences, &evaluation.predictions)?);
    }
    Ok((figures, evaluation.predictions))
}

fn latency_ms(model: &dyn Model, sequences: &[Sequence], decoding: &Decoding) -> Result<f64> {
    let (start, mut times) = (Instant::now(), Vec::new());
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
    let judge = |(sequence, prediction)| data.is_right(sequence, prediction).map(f64::from);
    Ok(mean(&sequences.iter().zip(&predictions).filter_map(judge).collect::<Vec<_>>()))
}

/// A sampled answer as a vote counts it, and whether it is right.
type Sample = (Option<String>, bool);

/// Of answers with equal votes, the one that was drawn first wins.
fn majority_is_right(samples: &[Sample]) -> bool {
    let votes = |sample: &&Sample| samples.iter().filter(|other| other.0 == sample.0).count();
    samples.iter().rev().filter(|sample| sample.0.is_some()).max_by_key(votes).is_some_and(|sample| sample.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_commonest_answer_wins_and_a_tie_does_not_look_at_the_truth() {
        let wins = |answers: &str| {
            majority_is_right(
                &answers.chars().map(|c| ((c != '-').then(|| c.to_string()), c == 'R')).collect::<Vec<_>>(),
            )
        };
        assert_eq!(["wRR", "Rww", "Rw", "wR", "--R", "--"].map(wins), [true, false, true, false, true, false]);
    }
}
