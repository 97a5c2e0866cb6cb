//! Answering multiple-choice questions by the variational bound.

use std::path::Path;

use serde::Serialize;
use tacit_core::{Result, require};
use tacit_data_core::{Splits, files};
use tacit_star_ldm::StarLdmConfig;

use crate::data::source::locate;
use crate::run::open::Run;
use crate::statistics::mean;

/// The answers to some questions. It serialises to what `tacit choose --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Choices {
    /// The share that is right, of those that have an answer.
    pub accuracy: Option<f64>,
    /// How many questions there were.
    pub examples: usize,
    /// What was chosen for each.
    pub predictions: Vec<Chosen>,
}

/// The answer to one question.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Chosen {
    /// The question, without its choices.
    pub prompt: String,
    /// The choice with the lowest score.
    pub prediction: String,
    /// The bound on each choice's negative log-likelihood.
    pub scores: Vec<f64>,
}

/// Answers each question of a file whose rows have a list of `choices`.
pub fn choose(run: &Run, data: &str) -> Result<Choices> {
    let model = run.method::<StarLdmConfig>()?;
    let mut config = run.recipe.data.clone();
    config.text_column.clear();
    let rows = files::read(Path::new(&locate(data, &run.context)?), &config)?;
    for row in &rows {
        require!(
            !row.example.choices.is_empty(),
            "{}: this row has no choices; give it a list named `choices`",
            row.place
        );
    }
    let data = run.dataset(&if run.is_export { Splits::for_testing(rows.clone()) } else { run.held_out()? })?;
    let mut predictions = Vec::new();
    let mut verdicts = Vec::new();
    let is_plain_text = run.is_on_plain_text()?;
    for row in &rows {
        let example = &row.example;
        let choices = &row.example.choices;
        // Each choice is scored as the question's continuation, so their list is no part of it.
        let question =
            example.prompt.rsplit_once(&format!("\nA. {}\nB. ", choices[0])).map_or(&*example.prompt, |parts| parts.0);
        let with_answer = |choice: &String| {
            let mut row = row.clone();
            row.example.prompt = question.into();
            row.example.answer = choice.clone();
            row.example.steps = Vec::new();
            row
        };
        let mut sequences = data.encode(&choices.iter().map(with_answer).collect::<Vec<_>>())?;
        require!(sequences.len() == choices.len(), "{}: a choice does not fit in the context; shorten it", row.place);
        // A model of plain text has learned neither a mark before an answer nor an end after it.
        for (sequence, choice) in sequences.iter_mut().zip(choices).filter(|_| is_plain_text) {
            let given = run.tokenizer.text(question)?;
            let whole = run.tokenizer.text(&format!("{question} {choice}"))?;
            let shared = given.iter().zip(&whole).take_while(|(a, b)| a == b).count().max(1).min(whole.len() - 1);
            sequence.prompt.tokens = whole[..shared].into();
            sequence.answer = whole[shared..].into();
        }
        let score = |sequence| model.score(sequence, run.recipe.seed).map(|score| score.language + score.plan);
        let scores = sequences.iter().map(score).collect::<Result<Vec<_>>>()?;
        let (best, letter) =
            (0..scores.len()).zip('A'..).min_by(|a, b| scores[a.0].total_cmp(&scores[b.0])).unwrap_or((0, 'A'));
        verdicts.extend((!example.answer.is_empty()).then(|| f64::from(example.answer == letter.to_string())));
        predictions.push(Chosen { prompt: question.into(), prediction: choices[best].clone(), scores });
    }
    Ok(Choices { accuracy: (!verdicts.is_empty()).then(|| mean(&verdicts)), examples: rows.len(), predictions })
}
