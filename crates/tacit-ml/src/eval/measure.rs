//! The metrics that evaluation and training report.

use std::time::{Duration, Instant};

use rand::seq::SliceRandom;
use tacit_core::{Data, Decoding, Error, NEXT_TOKEN, Prediction, Result, Sequence, Streams, is_full};
use tacit_data_core::Dataset;
use tacit_train::predict;

use super::metrics::Metrics;
use super::score::{has_free_text, mean_rouge};
use super::{arc, by_example, controls, coverage, digits, repeated};
use crate::model::Model;
use crate::recipe::resolved::ResolvedRecipe;
use crate::run::open::Run;
use crate::statistics::{mean, median};
use crate::tasks::formats::FileFormat;

/// Prompts are answered one at a time to measure latency, until there are this many or the time is up.
const TIMED_PROMPTS: usize = 25;
pub const TIMED_FOR: Duration = Duration::from_secs(2);

impl Run {
    /// How `model`, which need not be this run's, does on some sequences of `data` with this run's settings.
    pub fn measure(&self, model: &Model, data: &Dataset, sequences: &[Sequence]) -> Result<Metrics> {
        Ok(self.measure_and_predict(model, data, sequences)?.0)
    }

    pub(crate) fn measure_and_predict(
        &self,
        model: &Model,
        data: &Dataset,
        sequences: &[Sequence],
    ) -> Result<(Metrics, Vec<Prediction>, Vec<Option<bool>>)> {
        let recipe = &self.recipe;
        let has_prompts = sequences.iter().any(|sequence| sequence.source.is_some());
        let decoding = has_prompts.then(|| recipe.decoding());
        let evaluation = tacit_train::evaluate(model, data, sequences, decoding.as_ref(), recipe.eval.batch_size)?;
        if let Some((name, value)) = evaluation.terms.iter().find(|(_, value)| !value.is_finite()) {
            return Err(Error::Failure(format!(
                "the loss term {name} is {value} with the weights of {}; train it with a lower train.learning_rate",
                self.folder.display()
            )));
        }
        let predictions = evaluation.predictions;
        let verdicts = evaluation.rewards.iter().map(|reward| reward.map(is_full)).collect();
        let mut metrics = Metrics::default();
        metrics.by_example = by_example::of_answers(data, sequences, &predictions, &evaluation.rewards);
        let limit = recipe.eval.max_tokens;
        let cut = predictions.iter().filter(|prediction| prediction.tokens.len() >= limit).count();
        let format = self.context.registry().file_format(recipe);
        // The answers of boards and pictures all have one length.
        if cut > 0 && matches!(format, None | Some(FileFormat::Problems)) {
            log::warn!(
                "{cut} of {} answers were cut at the limit of {limit} tokens; raise eval.max_tokens, or train longer if \
                 the model has not learned to stop",
                predictions.len()
            );
        }
        metrics.loss = evaluation.loss;
        metrics.accuracy = evaluation.accuracy;
        metrics.examples = sequences.len();
        metrics.perplexity = evaluation.terms.get(NEXT_TOKEN).map(|loss| loss.exp());
        metrics.add(evaluation.terms.iter().map(|(name, &value)| (format!("{name}_loss"), value)));
        metrics.add(evaluation.figures);
        metrics.latency_ms = decoding.as_ref().map(|decoding| latency_ms(model, sequences, decoding)).transpose()?;

        if let (Some(decoding), Some(_)) = (&decoding, evaluation.accuracy) {
            if sequences.iter().any(|sequence| sequence.prompt.image.is_some()) {
                metrics.add([("shuffled_accuracy", shuffled_accuracy(model, data, sequences, recipe)?)]);
            }
            metrics.add(controls::of_shortcut(model, data, sequences, recipe)?);
            if recipe.eval.ablate_thoughts {
                metrics.add(controls::of_thoughts(model, data, sequences, recipe)?);
            }
            metrics.add(repeated::figures(model, data, sequences, predictions.clone(), evaluation.rewards, recipe)?);
            // The model as it was when reinforcement learning began, if the run got that far.
            if self.has_folder()
                && let Some(start) = tacit_train::load_start(model.clone(), &self.folder)?
            {
                let first = predict(&start, &Sequence::prompts(sequences), decoding, recipe.eval.batch_size)?;
                let rewards = data.rewards(&sequences.iter().zip(&first).collect::<Vec<_>>())?;
                let before = repeated::figures(&start, data, sequences, first, rewards, recipe)?;
                metrics.add(before.into_iter().map(|(name, value)| (format!("start_{name}"), value)));
            }
        }
        metrics.add(coverage::figures(model, data, sequences, &predictions, recipe)?);
        match format {
            Some(FileFormat::Arc) => {
                let attempts = arc::attempts(recipe, data, sequences, &predictions)?;
                metrics.add([("accuracy", attempts.score(1)), ("pass_at_2", attempts.score(2))]);
            }
            // Its judge is trained on the run's data, which an export lacks.
            Some(FileFormat::Digits) if !self.is_export => {
                metrics.add(digits::figures(self, data, sequences, &predictions)?)
            }
            None if data.task().is_none() => metrics.add(rouge(data, sequences, &predictions, recipe)),
            _ => {}
        }
        Ok((metrics, predictions, verdicts))
    }
}

/// The ROUGE scores, if the answers are free text.
fn rouge(
    data: &Dataset,
    sequences: &[Sequence],
    predictions: &[Prediction],
    recipe: &ResolvedRecipe,
) -> Vec<(&'static str, f64)> {
    let pairs = sequences.iter().zip(predictions).filter_map(|(sequence, prediction)| {
        Some((sequence.source.as_deref().filter(|example| example.has_answer())?, data.read(sequence, prediction).1))
    });
    let pairs: Vec<_> = pairs.collect();
    let rouge =
        has_free_text(pairs.iter().map(|(example, _)| *example), recipe.data.scoring).then(|| mean_rouge(&pairs));
    rouge.flatten().map_or(Vec::new(), |rouge| {
        vec![("rouge_1", rouge.rouge_1), ("rouge_2", rouge.rouge_2), ("rouge_l", rouge.rouge_l)]
    })
}

fn latency_ms(model: &Model, sequences: &[Sequence], decoding: &Decoding) -> Result<f64> {
    let start = Instant::now();
    let mut times = Vec::new();
    for sequence in sequences.iter().take(TIMED_PROMPTS) {
        let asked = Instant::now();
        predict(model, std::slice::from_ref(&sequence.prompt), decoding, 1)?;
        times.push(1e3 * asked.elapsed().as_secs_f64());
        if start.elapsed() > TIMED_FOR {
            break;
        }
    }
    Ok(median(&times))
}

/// The accuracy when each question gets another's image. What is left of it does not come from looking.
fn shuffled_accuracy(model: &Model, data: &Dataset, sequences: &[Sequence], recipe: &ResolvedRecipe) -> Result<f64> {
    let mut shown: Vec<_> = (0..sequences.len()).filter(|&index| sequences[index].prompt.image.is_some()).collect();
    shown.shuffle(&mut Streams::new(recipe.seed).named("shuffled images").rng());
    let mut prompts = Sequence::prompts(sequences);
    let key = |index: usize| sequences[index].prompt.image.as_ref().map(tacit_core::Features::key);
    let frames = |index: usize| sequences[index].prompt.image.as_ref().map(|image| image.frames().len());
    for (place, &index) in shown.iter().enumerate() {
        let own = &sequences[index].prompt;
        let room = own.length().max(recipe.model.context.saturating_sub(recipe.decoding().max_tokens));
        let with_images_of = |&other: &usize| {
            let mut prompt = own.clone();
            prompt.image = sequences[other].prompt.image.clone();
            prompt
        };
        // Several questions may be about one picture, and a vision-language model's images differ in length.
        let others = shown[place..].iter().chain(&shown[..place]);
        let others = others.filter(|&&other| key(other) != key(index) && frames(other) == frames(index));
        prompts[index] =
            others.map(with_images_of).find(|prompt| prompt.length() <= room).unwrap_or_else(|| own.clone());
    }
    let predictions = predict(model, &prompts, &recipe.decoding(), recipe.eval.batch_size)?;
    Ok(mean(&data.verdicts(sequences, &predictions)?.into_iter().flatten().map(f64::from).collect::<Vec<_>>()))
}
