//! Judging a file of predictions, with no model.

use std::collections::HashMap;
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use tacit_core::{Error, Example, Result, Task, require};
use tacit_data_core::files::{self, Row};
use tacit_data_core::{Rouge, Scoring, Split, images};

use crate::context::Context;
use crate::data::examples::recipe_for;
use crate::data::source::{keep_split, locate, read_answered};
use crate::recipe::request::Recipe;
use crate::recipe::resolved::{BASELINE, ResolvedRecipe};

/// How some predictions do. It serialises to what `tacit score --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Scores {
    /// The fraction that is right.
    pub accuracy: f64,
    /// How many there are.
    pub examples: usize,
    /// Their mean overlap with the answers.
    #[serde(flatten)]
    pub rouge: Option<Rouge>,
    /// Whether each example's prediction is right, in the order of the data.
    pub verdicts: Vec<bool>,
}

struct Prediction {
    text: String,
    id: String,
    line: usize,
}

/// Judges `predictions`, JSON Lines with `prediction`, against the answers in `data`, as evaluation would.
///
/// They go with the examples in order, or by `id` if both have ids. `assignments` are settings such as
/// `data.scoring=exact`.
pub fn score(
    data: &str,
    predictions: impl AsRef<Path>,
    assignments: &[String],
    context: impl Into<Context>,
) -> Result<Scores> {
    let context = context.into();
    let (recipe, file) = recipe_for(data, None, assignments, &context)?;
    judge(&recipe, None, (data, &file), predictions.as_ref(), &context)
}

/// The same by a task's verifier, which accepts any solution. `data` holds that task's problems.
pub fn score_task(
    task: &str,
    data: &str,
    predictions: impl AsRef<Path>,
    assignments: &[String],
    context: impl Into<Context>,
) -> Result<Scores> {
    let context = context.into();
    let recipe = Recipe::new(BASELINE).with_task(task).set_all(assignments).resolve(context.registry())?;
    let verifier = context.registry().build_task(&recipe)?;
    let verifier = verifier.ok_or_else(|| Error::Input(format!("{task} has no verifier; leave --task out")))?;
    judge(&recipe, Some(&*verifier), (data, Path::new(&locate(data, &context)?)), predictions.as_ref(), &context)
}

fn judge(
    recipe: &ResolvedRecipe,
    task: Option<&dyn Task>,
    (data, file): (&str, &Path),
    path: &Path,
    context: &Context,
) -> Result<Scores> {
    let predictions = read_predictions(path)?;
    let mut rows = read_answered(recipe, file, context)?;
    keep_split(&mut rows, Split::Test, file);
    require!(
        predictions.len() == rows.len(),
        "{} has {} predictions and {data} has {} examples; give one prediction for each example, in order",
        path.display(),
        predictions.len(),
        rows.len()
    );
    let texts = in_order_of(&rows, &predictions).map_err(|error| error.at(path.display()))?;
    let pairs: Vec<_> = rows.iter().map(|row| &row.example).zip(texts).collect();
    let is_right = |&(example, text): &(&Example, &str)| match task {
        Some(task) => Ok(task.verify(&task.problem(&example.prompt, images::of(example)?.as_deref()), text.trim())),
        None => Ok(recipe.data.scoring.accepts(example, text)),
    };
    let verdicts = pairs.iter().map(is_right).collect::<Result<Vec<_>>>()?;
    let accuracy = verdicts.iter().filter(|&&is_right| is_right).count() as f64 / verdicts.len() as f64;
    Ok(Scores {
        accuracy,
        examples: verdicts.len(),
        rouge: task.is_none().then(|| mean_rouge(&pairs)).flatten(),
        verdicts,
    })
}

/// `None`, with a warning, if a text is too long for it.
pub fn mean_rouge(pairs: &[(&Example, impl AsRef<str>)]) -> Option<Rouge> {
    let scores = pairs.iter().map(|(example, text)| Rouge::new(example, text.as_ref())).collect::<Result<Vec<_>>>();
    Rouge::mean(&scores.inspect_err(|error| log::warn!("ROUGE is left out: {error}")).ok()?)
}

/// Whether partial credit means something: most answers are text of more than one word.
pub fn has_free_text<'a>(examples: impl Iterator<Item = &'a Example>, scoring: Scoring) -> bool {
    let is_free =
        |example: &Example| example.answer.split_whitespace().nth(1).is_some() && scoring.compares_text(example);
    examples.map(|example| if is_free(example) { 1 } else { -1 }).sum::<i64>() > 0
}

fn read_predictions(path: &Path) -> Result<Vec<Prediction>> {
    const FORM: &str = r#"write each line as {"prediction": "..."}"#;
    #[derive(Deserialize)]
    struct Line {
        prediction: Box<RawValue>,
        id: Option<Box<RawValue>>,
    }
    let text = |json: &RawValue| match json.get().as_bytes()[0] {
        b'"' => serde_json::from_str(json.get()).ok(),
        b'n' => Some(String::new()),
        b'[' | b'{' => None,
        _ => Some(json.get().to_owned()),
    };
    let prediction = |(json, line): (&str, usize)| {
        let malformed = |cause: &str| Error::Input(format!("{}, line {line}: {cause}; {FORM}", path.display()));
        let read: Line = serde_json::from_str(json.trim_start_matches('\u{feff}'))
            .map_err(|cause| malformed(cause.to_string().split(" at line").next().unwrap_or_default()))?;
        let id = read.id.and_then(|id| text(&id)).unwrap_or_default().trim().into();
        Ok(Prediction { text: text(&read.prediction).ok_or_else(|| malformed("the prediction is no text"))?, id, line })
    };
    files::read_text(path)?.lines().zip(1..).filter(|(json, _)| !json.trim().is_empty()).map(prediction).collect()
}

/// Each row's prediction. Ids count only if the predictions have the rows' own, and not, say, their line numbers.
fn in_order_of<'a>(rows: &[Row], predictions: &'a [Prediction]) -> Result<Vec<&'a str>> {
    let mut by_id: HashMap<_, Vec<_>> = HashMap::new();
    predictions.iter().rev().for_each(|prediction| by_id.entry(prediction.id.as_str()).or_default().push(prediction));
    let are_named = rows.iter().all(|row| !row.example.id.is_empty()) && !by_id.contains_key("");
    let shared = rows.iter().filter(|row| by_id.contains_key(row.example.id.as_str())).count();
    if !are_named || shared == 0 {
        return Ok(predictions.iter().map(|prediction| prediction.text.as_str()).collect());
    }
    let found: Vec<_> = rows.iter().filter_map(|row| by_id.get_mut(row.example.id.as_str())?.pop()).collect();
    match by_id.values().flatten().min_by_key(|prediction| prediction.line) {
        Some(Prediction { id, line, .. }) => Err(Error::Input(format!(
            "line {line}: no example is left with the id {id:?}; correct it, or remove the ids to go by order"
        ))),
        None => Ok(found.into_iter().map(|prediction| prediction.text.as_str()).collect()),
    }
}
