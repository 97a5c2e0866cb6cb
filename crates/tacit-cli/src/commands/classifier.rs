use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use serde_json::json;
use tacit_core::{Data, Decoding, Error, Prediction, Result, Sequence, Streams, TextEncoder, require};
use tacit_data::files::Row;
use tacit_data::{Split, Splits};
use tacit_star_ldm::LABEL;
use tacit_train::{Trainer, write_atomically};

use crate::arguments::Classifier;
use crate::console::{self, Answer};
use crate::plans::{self, ABOUT, About, CLASSIFIER_FORMAT};
use crate::recipe::Draft;
use crate::run::Run;
use crate::{device, encoder};

const PRESET: &str = include_str!("../../recipes/classifier.toml");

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

pub fn run(arguments: &Classifier) -> Result<Answer> {
    let (moved, assignments): (Vec<_>, _) = arguments
        .settings
        .with(arguments.length.assignments())
        .into_iter()
        .partition(|it| it.starts_with("encoder.") || it.starts_with("pretrained."));
    let run = Run::open(&arguments.run, &moved, &device::open(&arguments.hardware.device)?)?;
    let model = plans::open(&run)?;
    let folder = plans::classifier_folder(&run.folder, arguments.out.as_ref());
    let is_empty = !folder.exists() || folder.read_dir().is_ok_and(|mut entries| entries.next().is_none());
    require!(
        is_empty || (arguments.overwrite && folder.join(ABOUT).is_file()),
        "{} is not empty; choose another --out, or replace a classifier there with --overwrite",
        folder.display()
    );
    let mut recipe = Draft::new("ntp", "").with_preset(PRESET).resolve(&assignments)?;
    recipe.data.file = crate::source::locate(&arguments.data)?;
    let splits = Splits::from_files(&recipe.data)?;
    let mut rows = [Vec::new(), Vec::new(), Vec::new()];
    for split in [Split::Train, Split::Validation, Split::Test] {
        for row in splits.rows(split) {
            rows[split as usize].extend(label(row, arguments.threshold)?.map(|label| (row, label)));
        }
        match splits.rows(split).len() - rows[split as usize].len() {
            0 => {}
            count => log::info!("{split:?}: left out {count} texts whose rating equals the threshold"),
        }
        require!(!rows[split as usize].is_empty(), "no text is left in a split; give more, or another --threshold");
    }
    let labels: BTreeSet<_> = rows.iter().flatten().map(|(_, label)| label.clone()).collect();
    let are_ratings = labels.len() > 20 && labels.iter().all(|label| label.parse::<f64>().is_ok());
    require!(
        !are_ratings,
        "{} has {} different numbers as labels; split them with --threshold",
        arguments.data,
        labels.len()
    );
    for label in labels.iter().take(1000) {
        if let [(row, _)] = rows.iter().flatten().filter(|row| row.1 == *label).take(2).collect::<Vec<_>>()[..] {
            log::warn!("{}: only this text has the label {label:?}; correct it if it is misspelt", row.place);
        }
    }
    let about = About {
        format: CLASSIFIER_FORMAT,
        labels: labels.into_iter().collect(),
        layers: recipe.model.layers,
        width: recipe.model.width,
    };
    let classifier = model
        .classifier(about.labels.clone(), [about.layers, about.width], recipe.seed)
        .map_err(|error| error.at(&arguments.data))?;

    let encoder = encoder::of_run(&run)?
        .ok_or_else(|| Error::Input("the run names no encoder.model; restore its recipe".into()))?;
    let mut data = Labelled(Default::default(), Streams::new(recipe.seed).named(LABEL));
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

    if folder.join("checkpoints").exists() {
        std::fs::remove_dir_all(folder.join("checkpoints")).map_err(|cause| Error::writing(&folder, cause))?;
    }
    write_atomically(&folder.join(ABOUT), format!("{:#}\n", json!(about)))?;
    let data = Arc::new(data);
    let trainer = Trainer::new(recipe.train.clone(), recipe.seed, &folder);
    let trained = trainer.with_interrupter(console::catch_interrupts()).fit(classifier, data.clone())?;
    let test = &data.0[Split::Test as usize];
    let terms = tacit_train::evaluate(&trained.model, &*data, test, None, recipe.train.batch_size)?.terms;
    Ok(Answer::figures(json!({
        "step": trained.step, "loss": terms[LABEL], "accuracy": 1.0 - terms["clean_error"], "examples": test.len(),
        "labels": about.labels, "classifier": folder.display().to_string(),
    })))
}
