//! Scores and draws generated digits.

use std::collections::HashSet;
use std::path::Path;

use tacit_core::{Example, Pixels, Prediction, Result, Sequence, require};
use tacit_data_core::files::digits::{DigitsConfig, SIDE};
use tacit_data_core::{Dataset, Split, images};
use tacit_train::predict;

use super::digit_classifier::{Classifier, NO_DIGIT};
use crate::run::open::Run;
use crate::statistics::mean;
use crate::tasks::formats::FileFormat;

/// Samples along each side of the picture.
const GRID: usize = 10;
const ZOOM: usize = 2;

fn digit_of(example: &Example) -> usize {
    example.prompt.parse().map_or(NO_DIGIT, |digit: usize| digit.min(NO_DIGIT))
}

fn likeliest(probabilities: &[f64]) -> usize {
    (0..probabilities.len()).max_by(|&a, &b| probabilities[a].total_cmp(&probabilities[b])).unwrap_or(NO_DIGIT)
}

/// `exp` of the mean KL of each picture's classes from those of all: 1 for a single look, 10 at most for digits.
fn inception_score(probabilities: &[Vec<f64>]) -> f64 {
    let entropy = |probabilities: &[f64]| {
        -probabilities.iter().map(|probability| probability * probability.max(1e-30).ln()).sum::<f64>()
    };
    // What is no digit counts as undecided among the digits, not as a class of its own.
    let spread = |all: &Vec<f64>| {
        all[..NO_DIGIT].iter().map(|probability| probability + all[NO_DIGIT] / NO_DIGIT as f64).collect()
    };
    let each: Vec<Vec<f64>> = probabilities.iter().map(spread).collect();
    let overall: Vec<_> =
        (0..NO_DIGIT).map(|digit| mean(&each.iter().map(|one| one[digit]).collect::<Vec<_>>())).collect();
    (entropy(&overall) - mean(&each.iter().map(|one| entropy(one)).collect::<Vec<_>>())).exp()
}

/// What a classifier that is trained on the run's training split makes of the samples, and of the real test digits.
pub fn figures(
    run: &Run,
    data: &Dataset,
    sequences: &[Sequence],
    predictions: &[Prediction],
) -> Result<Vec<(&'static str, f64)>> {
    let config = run.recipe.section::<DigitsConfig>(&run.recipe.task)?;
    let splits = run.splits()?;
    let train: Vec<_> =
        splits.examples(Split::Train).map(|example| (config.pixels(&example.answer), digit_of(example))).collect();
    let classifier = Classifier::train(&train);
    let examples: Vec<_> = sequences.iter().filter_map(|sequence| sequence.source.as_deref()).collect();
    let real: Vec<_> = examples.iter().map(|example| config.pixels(&example.answer)).collect();
    let drawn: Vec<_> = sequences
        .iter()
        .zip(predictions)
        .map(|(sequence, sample)| config.pixels(&data.read(sequence, sample).1))
        .collect();
    let [of_real, of_drawn] = [&real, &drawn].map(|pictures| classifier.probabilities(pictures));

    let asks_none = run.recipe.method_has("unconditional");
    let share = |probabilities: &[Vec<f64>], any: bool| {
        let fits = |(one, example): (&Vec<f64>, &&Example)| {
            if any { likeliest(one) != NO_DIGIT } else { likeliest(one) == digit_of(example) }
        };
        mean(&probabilities.iter().zip(&examples).map(fits).map(f64::from).collect::<Vec<_>>())
    };
    let learned: HashSet<_> = train.iter().map(|(pixels, _)| pixels).collect();
    let new: HashSet<_> = drawn.iter().filter(|pixels| !learned.contains(pixels)).collect();
    let figures = [
        ("accuracy", share(&of_drawn, asks_none)),
        ("real_accuracy", share(&of_real, asks_none)),
        ("inception_score", inception_score(&of_drawn)),
        ("real_inception_score", inception_score(&of_real)),
        ("novel", new.len() as f64 / drawn.len() as f64),
    ];
    Ok(figures.into())
}

impl Run {
    /// For a run on digits, draws samples into a PNG file and returns their number.
    ///
    /// Row `d` asks for the digit `d`, or every row for `only`.
    pub fn draw_digits(&self, only: Option<&str>, path: impl AsRef<Path>) -> Result<usize> {
        draw(self, only, path.as_ref())
    }
}

fn draw(run: &Run, only: Option<&str>, path: &Path) -> Result<usize> {
    require!(
        run.context.registry().file_format(&run.recipe) == Some(FileFormat::Digits),
        "only a run on digits draws a picture; leave --picture out"
    );
    require!(
        path.extension().is_some_and(|end| end.eq_ignore_ascii_case("png")),
        "a picture is a PNG; end its name in .png"
    );
    require!(
        only.is_none_or(|digit| digit.len() == 1 && digit.parse::<u8>().is_ok()),
        "the prompt is no digit; give one from 0 to 9"
    );
    let config = run.recipe.section::<DigitsConfig>(&run.recipe.task)?;
    let recipe = &run.recipe;
    let prompt =
        |index: usize| run.tokenizer.prompt(&Example::new(only.map_or((index / GRID).to_string(), String::from), ""));
    let prompts = (0..GRID * GRID).map(prompt).collect::<Result<Vec<_>>>()?;
    let samples = predict(run.model()?, &prompts, &recipe.decoding(), recipe.eval.batch_size)?;
    let pictures: Vec<_> = samples.iter().map(|sample| config.pixels(&run.tokenizer.decode(&sample.tokens))).collect();
    let side = GRID * SIDE * ZOOM;
    let level = |at: usize| {
        let row = at / side / ZOOM;
        let column = at % side / ZOOM;
        [255 * u8::from(pictures[row / SIDE * GRID + column / SIDE][row % SIDE * SIDE + column % SIDE]); 3]
    };
    let png = images::to_png(&Pixels::new(side, (0..side * side).map(level).collect()));
    tacit_train::write_atomically(path, png)?;
    Ok(prompts.len())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_score_counts_the_digits_that_are_clearly_drawn() {
        let sure = |class: usize| (0..=NO_DIGIT).map(|other| f64::from(other == class)).collect::<Vec<_>>();
        let score = |classes: &[usize]| inception_score(&classes.iter().copied().map(sure).collect::<Vec<_>>());
        for (classes, expected) in [(&[3, 3][..], 1.0), (&[0, 4, 9], 3.0), (&[NO_DIGIT; 2], 1.0)] {
            assert!((score(classes) - expected).abs() < 1e-9, "{classes:?}");
        }
    }
}
