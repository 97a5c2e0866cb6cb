use std::path::{Path, PathBuf};

use serde_json::{Map, Value, json};
use tacit_core::{Data, NEXT_TOKEN, Prediction, Result, Sequence, require};
use tacit_data::files::{self, Row};
use tacit_data::{Dataset, Split, Splits};
use tacit_train::write_atomically;

use crate::arguments::Eval;
use crate::console::Answer;
use crate::device;
use crate::model::Model;
use crate::recipe::Recipe;
use crate::run::{Run, locate};

pub fn run(arguments: &Eval) -> Result<Answer> {
    let device = device::open(&arguments.hardware.device)?;
    let flags = arguments
        .sampling
        .assignments()
        .into_iter()
        .chain(arguments.batch_size.map(|size| format!("eval.batch_size={size}")));
    let run = Run::open(&arguments.run, &arguments.settings.with(flags))?;
    let ((model, step), splits) = (run.best_model(&device)?, run.splits()?);
    let data = run.encode(&splits)?;
    let own = arguments.data.as_ref().map(|file| data.encode(&rows_of(file, &run.recipe, &splits)?)).transpose()?;
    let sequences = own.as_deref().unwrap_or(data.test());
    if let Some(path) = &arguments.predictions {
        require!(
            sequences.iter().any(|sequence| sequence.source.is_some()),
            "running text has no prompts to predict from; give --data a file of prompts"
        );
        let is_input = arguments.data.iter().any(|file| {
            Path::new(file).canonicalize().is_ok_and(|file| path.canonicalize().is_ok_and(|path| path == file))
        });
        require!(
            !is_input && !path.is_dir(),
            "--predictions {} is the input or a folder; name another file",
            path.display()
        );
    }

    let (figures, predictions) = measure(&*model, &data, sequences, &run.recipe)?;
    if let Some(path) = &arguments.predictions {
        let line = |(sequence, prediction): (&Sequence, _)| {
            let (steps, answer) = data.read(sequence, prediction);
            let mut line = json!({"prompt": sequence.source.as_ref()?.prompt, "prediction": answer});
            if !steps.is_empty() {
                line["steps"] = steps.into();
            }
            Some(format!("{line}\n"))
        };
        write_atomically(path, sequences.iter().zip(&predictions).filter_map(line).collect::<String>())?;
    }
    Ok(Answer::figures([("step".into(), step.into())].into_iter().chain(figures).collect()))
}

/// A file's rows. Of a folder with a test split, that split alone.
fn rows_of(data: &str, recipe: &Recipe, splits: &Splits) -> Result<Vec<Row>> {
    let path = PathBuf::from(locate(data)?);
    let mut rows = files::read(&path, &recipe.data)?;
    let (all, is_test) = (rows.len(), |row: &Row| row.split == Some(Split::Test));
    if path.is_dir() && rows.iter().any(is_test) {
        rows.retain(is_test);
        log::info!("evaluating on the test split of {data}: {} of {all} examples", rows.len());
    }
    splits.warn_of_overlap(&rows);
    Ok(rows)
}

/// The figures that `eval` and `train` report, and the predictions behind them.
pub fn measure(
    model: &dyn Model,
    data: &Dataset,
    sequences: &[Sequence],
    recipe: &Recipe,
) -> Result<(Map<String, Value>, Vec<Prediction>)> {
    let has_prompts = sequences.iter().any(|sequence| sequence.source.is_some());
    let decoding = has_prompts.then(|| recipe.decoding());
    let evaluation = model.evaluate(data, sequences, decoding.as_ref(), recipe.eval.batch_size)?;
    let mut figures = Map::new();
    figures.insert("loss".into(), json!(evaluation.loss));
    figures.insert("accuracy".into(), json!(evaluation.accuracy));
    figures.insert("examples".into(), sequences.len().into());
    figures.extend(evaluation.terms.iter().map(|(name, &value)| (format!("{name}_loss"), value.into())));
    figures.insert("perplexity".into(), json!(evaluation.terms.get(NEXT_TOKEN).map(|loss| loss.exp())));

    if let (Some(mut decoding), Some(_), 2..) = (decoding, evaluation.accuracy, recipe.eval.samples) {
        let (prompts, mut rounds) = (
            sequences.iter().map(|sequence| sequence.prompt.clone()).collect::<Vec<_>>(),
            vec![evaluation.predictions.clone()],
        );
        for _ in 1..recipe.eval.samples {
            decoding.seed = tacit_core::Streams::new(decoding.seed).key();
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
    Ok((figures, evaluation.predictions))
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
