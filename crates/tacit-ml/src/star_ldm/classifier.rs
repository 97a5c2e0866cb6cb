//! Training the classifier that steers plans.

use std::collections::BTreeSet;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use serde::Serialize;
use serde_json::json;
use tacit_core::storage::{self, FolderLock};
use tacit_core::{Data, Decoding, Error, Prediction, Result, Sequence, Streams, require};
use tacit_data_core::files::Row;
use tacit_data_core::{Split, Splits};
use tacit_star_ldm::{LABEL, StarLdmConfig};

use super::steering::{ABOUT, About, CLASSIFIER_FORMAT, classifier_folder};
use crate::data::source::locate;
use crate::model::Model;
use crate::recipe::request::Recipe;
use crate::recipe::resolved::BASELINE;
use crate::run::folder::CHECKPOINTS;
use crate::run::open::Run;

const PRESET: &str = include_str!("../../presets/classifier.toml");

/// How to train a classifier.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct ClassifierOptions {
    /// Makes the labels ratings: those above this are `positive`, and those below `negative`.
    pub threshold: Option<f64>,
    /// The folder to write; by default `classifier` in the run's.
    pub out: Option<PathBuf>,
    /// Whether to replace a classifier that is there.
    pub overwrite: bool,
    /// Settings of `data`, `model` and `train`, as `key=value`.
    pub assignments: Vec<String>,
}

/// A classifier that was trained. It serialises to what `tacit classifier --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct TrainedClassifier {
    /// The updates taken.
    pub step: u64,
    /// Its cross-entropy on noised test plans.
    pub loss: f64,
    /// Its accuracy on clean test plans.
    pub accuracy: f64,
    /// How many test texts there were.
    pub examples: usize,
    /// Its labels.
    pub labels: Vec<String>,
    /// Its folder.
    #[serde(serialize_with = "crate::paths::shown")]
    pub classifier: PathBuf,
}

/// Embedded texts with their labels, by split.
struct Labelled([Vec<Sequence>; 3], Streams);

impl Data for Labelled {
    fn training(&self, range: Range<u64>) -> Result<Vec<Sequence>> {
        let train = &self.0[Split::Train as usize];
        Ok(range.map(|index| train[self.1.at(index).key() as usize % train.len()].clone()).collect())
    }

    fn validation(&self) -> &[Sequence] {
        &self.0[Split::Validation as usize]
    }

    fn decoding(&self) -> Option<Decoding> {
        None
    }

    fn is_right(&self, _: &Sequence, _: &Prediction) -> Option<bool> {
        None
    }
}

/// A row's label; `None` for a rating that equals the threshold.
fn label(row: &Row, threshold: Option<f64>) -> Result<Option<String>> {
    let answer = &row.example.answer;
    require!(!answer.is_empty(), "{}: this text has no label; name its column in data.answer_column", row.place);
    let Some(threshold) = threshold else { return Ok(Some(answer.clone())) };
    let rating = answer.parse::<f64>().ok().filter(|rating| rating.is_finite());
    let wrong = || {
        Error::Input(format!("{}: the label {answer:?} is no number; correct it, or leave --threshold out", row.place))
    };
    let rating = rating.ok_or_else(wrong)?;
    Ok((rating != threshold).then(|| if rating > threshold { "positive" } else { "negative" }.into()))
}

/// The rows of each split, with their labels.
type LabelledRows<'a> = [Vec<(&'a Row, String)>; 3];

fn labelled(splits: &Splits, threshold: Option<f64>) -> Result<LabelledRows<'_>> {
    let mut rows = [Vec::new(), Vec::new(), Vec::new()];
    for split in [Split::Train, Split::Validation, Split::Test] {
        for row in splits.rows(split) {
            rows[split as usize].extend(label(row, threshold)?.map(|label| (row, label)));
        }
        match splits.rows(split).len() - rows[split as usize].len() {
            0 => {}
            count => log::info!("{split:?}: left out {count} texts whose rating equals the threshold"),
        }
        require!(!rows[split as usize].is_empty(), "no text is left in a split; give more, or another --threshold");
    }
    Ok(rows)
}

fn distinct_labels(rows: &LabelledRows<'_>, data: &str) -> Result<Vec<String>> {
    let labels: BTreeSet<_> = rows.iter().flatten().map(|(_, label)| label.clone()).collect();
    let are_ratings = labels.len() > 20 && labels.iter().all(|label| label.parse::<f64>().is_ok());
    require!(!are_ratings, "{data} has {} different numbers as labels; split them with --threshold", labels.len());
    for label in labels.iter().take(1000) {
        if let [(row, _)] = rows.iter().flatten().filter(|row| row.1 == *label).take(2).collect::<Vec<_>>()[..] {
            log::warn!("{}: only this text has the label {label:?}; correct it if it is misspelt", row.place);
        }
    }
    Ok(labels.into_iter().collect())
}

fn embedded(run: &Run, rows: LabelledRows<'_>, seed: u64) -> Result<Labelled> {
    let encoder = super::encoder(run)?;
    let mut data = Labelled(Default::default(), Streams::new(seed).named(LABEL));
    for (rows, sequences) in rows.into_iter().zip(&mut data.0) {
        let features = encoder.encode(&rows.iter().map(|(row, _)| row.example.prompt.clone()).collect::<Vec<_>>())?;
        for (index, ((_, label), features)) in rows.into_iter().zip(features).enumerate() {
            // No model reads these tokens. They give each text noise of its own in evaluation.
            let mut sequence = Sequence::new(vec![index], vec![0]);
            sequence.prompt.class = label;
            sequence.features = Some(features);
            sequences.push(sequence);
        }
    }
    Ok(data)
}

/// Trains a classifier on the plans of a file of texts and labels, which are read as prompts and answers.
pub fn train_classifier(run: &Run, data: &str, options: &ClassifierOptions) -> Result<TrainedClassifier> {
    let model = run.method::<StarLdmConfig>()?;
    let folder = classifier_folder(run, options.out.as_deref());
    let lock = FolderLock::acquire(&folder)?;
    storage::clear_drafts(&folder, |name| name == ABOUT)?;
    let is_empty =
        folder.read_dir().is_ok_and(|entries| entries.flatten().all(|entry| entry.file_name() == storage::LOCK));
    require!(
        is_empty || (options.overwrite && folder.join(ABOUT).is_file()),
        "{} is not empty; choose another --out, or replace a classifier there with --overwrite",
        folder.display()
    );
    let recipe = Recipe::new(BASELINE).with_toml(PRESET).set_all(&options.assignments);
    let mut recipe = recipe.resolve(run.context.registry())?;
    recipe.data.file = locate(data, &run.context)?;
    let splits = Splits::from_files(&recipe.data)?;
    let rows = labelled(&splits, options.threshold)?;
    let labels = distinct_labels(&rows, data)?;
    let about = About { format: CLASSIFIER_FORMAT, labels, layers: recipe.model.layers, width: recipe.model.width };
    let classifier = model.classifier(about.labels.clone(), [about.layers, about.width], recipe.seed);
    let classifier = Model::new(classifier.map_err(|error| error.at(data))?);
    let data = Arc::new(embedded(run, rows, recipe.seed)?);

    storage::remove(&folder.join(CHECKPOINTS))?;
    storage::write_json(&folder.join(ABOUT), &json!(about))?;
    let trained =
        run.context.trainer(recipe.train.clone(), recipe.seed, &folder).under(&lock).fit(classifier, data.clone())?;
    let test = &data.0[Split::Test as usize];
    let terms = tacit_train::evaluate(&trained.model, &*data, test, None, recipe.train.batch_size)?.terms;
    Ok(TrainedClassifier {
        step: trained.step,
        loss: terms[LABEL],
        accuracy: 1.0 - terms["clean_error"],
        examples: test.len(),
        labels: about.labels,
        classifier: folder,
    })
}
