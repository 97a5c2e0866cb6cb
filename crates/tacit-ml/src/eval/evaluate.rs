//! Evaluating a run on its test split, or on a file.

use std::fs;
use std::path::{Path, PathBuf};

use burn::module::Module;
use serde::Serialize;
use serde_json::json;
use tacit_core::{Error, Method, Prediction, Prompt, Result, Sequence, require};
use tacit_data_core::files::{self, Row};
use tacit_data_core::{Dataset, Split, Splits};
use tacit_train::write_atomically;

use super::arc;
use super::metrics::Metrics;
use crate::data::source::{keep_split, locate, read_each};
use crate::generation::text::words;
use crate::run::folder::CONTENTS;
use crate::run::open::Run;
use crate::tasks::formats::FileFormat;

/// What to evaluate on, and what to write. The default is the run's test split, and nothing.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct EvalOptions {
    /// A file, a folder or a public set to evaluate on. Of a folder with a test split, that split is used.
    pub data: Option<String>,
    /// Whether each prediction gets its hidden reasoning as words, where the method can give that.
    pub thoughts: bool,
    /// A file to write the predictions to, one JSON object a line. `data` then needs no answers.
    pub predictions: Option<PathBuf>,
    /// For a run on ARC, a file to write two attempts for each test input to, in the competition's format.
    pub submission: Option<PathBuf>,
}

/// An evaluation. It serialises to what `tacit eval --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct EvalResult {
    /// The step of the checkpoint.
    pub step: u64,
    /// How it did.
    #[serde(flatten)]
    pub metrics: Metrics,
    /// Its answer to each prompt, in order. Plain text has none.
    #[serde(skip)]
    pub predictions: Vec<Predicted>,
}

/// The model's answer to one prompt.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Predicted {
    /// The example's identifier, if its file gave it one.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub id: String,
    /// The prompt.
    pub prompt: String,
    /// The answer, without any written steps.
    pub prediction: String,
    /// The expected answer, if there is one.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub answer: String,
    /// Whether the prediction is right, if it can be judged.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verdict: Option<bool>,
    /// The steps that it wrote before the answer.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub steps: String,
    /// Its hidden reasoning as words.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub thought: Option<Vec<String>>,
    /// The file of the prompt's image.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
}

impl Run {
    /// Evaluates the best checkpoint on the test split.
    pub fn evaluate(&self) -> Result<EvalResult> {
        self.evaluate_with(&EvalOptions::default())
    }

    /// Evaluates the best checkpoint as `options` say.
    pub fn evaluate_with(&self, options: &EvalOptions) -> Result<EvalResult> {
        if let Some(program) = self.withheld_reward_program() {
            log::warn!(
                "this run was judged by the program {program:?}, which eval starts only if --set reward.program names \
                 it; judging by the examples' own answers instead"
            );
        }
        let function = &self.recipe.reward.function;
        if !function.is_empty() && self.context.reward.is_none() {
            log::warn!("this run was judged by the function {function}; judging by the examples' own answers instead");
        }
        let is_arc = self.context.registry().file_format(&self.recipe) == Some(FileFormat::Arc);
        require!(is_arc || options.submission.is_none(), "only a run on ARC tasks has a submission; use --predictions");
        require!(
            !is_arc || options.data.is_none(),
            "a run knows the ARC tasks whose demonstrations it was trained on; train on these, and leave --data out"
        );
        self.model()?;
        if self.is_export && options.data.is_some() {
            return self.evaluate_without_splits(options);
        }
        let data = self.dataset(&self.held_out()?)?;
        let Some(file) = &options.data else { return self.evaluate_on(&data, data.test(), options) };
        let rows = rows_of(self, file, options.predictions.is_some())?;
        self.splits()?.warn_of_overlap(&rows);
        self.evaluate_on(&data, &data.encode(&rows)?, options)
    }

    /// The same for an export or a pretrained model, which have no splits.
    pub(crate) fn evaluate_without_splits(&self, options: &EvalOptions) -> Result<EvalResult> {
        let file = options.data.as_ref();
        let file = file.ok_or_else(|| Error::Input("a model without a run has no test split; give --data".into()))?;
        require!(options.submission.is_none(), "only a run on ARC tasks has a submission; use --predictions");
        let rows = rows_of(self, file, options.predictions.is_some())?;
        let data = self.dataset_with(&Splits::for_testing(rows), self.text_encoder()?)?;
        self.evaluate_on(&data, data.test(), options)
    }

    fn evaluate_on(&self, data: &Dataset, sequences: &[Sequence], options: &EvalOptions) -> Result<EvalResult> {
        require_writable(self, options, sequences)?;

        let (metrics, predictions, verdicts) = self.measure_and_predict(self.model()?, data, sequences)?;
        if let Some(path) = &options.submission {
            let attempts = arc::attempts(&self.recipe, data, sequences, &predictions)?;
            write_atomically(path, format!("{}\n", attempts.submission()))?;
        }
        let predictions = as_text(self, data, sequences, &predictions, &verdicts, options.thoughts)?;
        if let Some(path) = &options.predictions {
            write_atomically(path, predictions.iter().map(|line| format!("{}\n", json!(line))).collect::<String>())?;
        }
        Ok(EvalResult { step: self.step()?, metrics, predictions })
    }
}

/// Refuses an output file that would replace an input, before the slow part.
fn require_writable(run: &Run, options: &EvalOptions, sequences: &[Sequence]) -> Result<()> {
    for (flag, path) in [("--predictions", &options.predictions), ("--submission", &options.submission)] {
        let Some(path) = path else { continue };
        require!(
            sequences.iter().any(|sequence| sequence.source.is_some()),
            "plain text has no prompts to predict from; give --data a file of prompts"
        );
        let contents = CONTENTS.into_iter().filter(|_| run.has_folder()).map(|name| run.folder.join(name));
        let mut inputs = contents.chain(options.data.iter().map(PathBuf::from)).flat_map(fs::canonicalize);
        let is_input = path.canonicalize().is_ok_and(|path| inputs.any(|input| path.starts_with(input)));
        require!(
            !is_input && !path.is_dir(),
            "{flag} {} is the input, a part of the run, or a folder; name another file",
            path.display()
        );
    }
    Ok(())
}

fn as_text(
    run: &Run,
    data: &Dataset,
    sequences: &[Sequence],
    predictions: &[Prediction],
    verdicts: &[Option<bool>],
    with_thoughts: bool,
) -> Result<Vec<Predicted>> {
    let mut thoughts = Vec::new();
    if with_thoughts {
        let model = run.model()?.valid();
        for batch in Prompt::numbered(&Sequence::prompts(sequences)).chunks(run.recipe.eval.batch_size) {
            thoughts.extend(model.thoughts(batch, &run.recipe.decoding())?);
        }
    }
    let predicted = |(index, (sequence, prediction)): (usize, (&Sequence, _))| {
        let example = sequence.source.as_ref()?;
        let (steps, prediction) = data.read(sequence, prediction);
        let thought = thoughts.get(index).map(|thought| words(run.tokenizer(), thought));
        let image = Path::new(&example.image).is_file().then(|| example.image.clone());
        let prompt = example.question_turns().pop().map(|turn| turn.content).unwrap_or_default();
        let verdict = verdicts.get(index).copied().flatten();
        Some(Predicted {
            id: example.id.clone(),
            prompt,
            prediction,
            answer: example.plain_answer(),
            verdict,
            steps,
            thought,
            image,
        })
    };
    Ok(sequences.iter().zip(predictions).enumerate().filter_map(predicted).collect())
}

/// A file's rows. Of a folder with a test split, that split alone.
fn rows_of(run: &Run, data: &str, predicts: bool) -> Result<Vec<Row>> {
    let path = PathBuf::from(locate(data, &run.context)?);
    let recipe = &run.recipe;
    let has_own_format = run.context.registry().file_format(recipe).is_some();
    let mut rows = Vec::new();
    let read = read_each(recipe, &path, &run.context, |row| {
        rows.push(row);
        Ok(())
    });
    match read {
        Err(error) if predicts && rows.is_empty() && !has_own_format => {
            // A file to predict from need not have the columns that training was told to learn.
            let mut prompts_alone = recipe.data.clone();
            (prompts_alone.answer_column, prompts_alone.steps_column) = Default::default();
            let Ok(prompts) = files::read(&path, &prompts_alone) else { return Err(error) };
            log::info!("{data} is read without data.answer_column and data.steps_column");
            rows = prompts;
        }
        read => read?,
    }
    keep_split(&mut rows, Split::Test, &path);
    let open: Vec<_> = rows.iter().filter(|row| !row.example.has_answer() && !row.example.is_text()).collect();
    if (1..rows.len()).contains(&open.len()) {
        log::warn!(
            "{} of {} examples have no answer and are not scored, first {}",
            open.len(),
            rows.len(),
            open[0].place
        );
    }
    Ok(rows)
}
