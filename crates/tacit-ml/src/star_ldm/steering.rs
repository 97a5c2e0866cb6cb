//! A classifier's folder, and steering a run with it.

use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use serde::{Deserialize, Serialize};
use tacit_core::{Error, Result, require, storage};
use tacit_star_ldm::{Direction, StarLdmConfig};

use crate::model::Model;
use crate::run::open::Run;

/// The version of a classifier's folder.
pub const CLASSIFIER_FORMAT: u64 = 1;
const FOLDER: &str = "classifier";
pub const ABOUT: &str = "classifier.json";

/// What a classifier's folder holds beside the trainer's files.
#[derive(Serialize, Deserialize)]
pub struct About {
    pub format: u64,
    pub labels: Vec<String>,
    pub layers: usize,
    pub width: usize,
}

pub fn classifier_folder(run: &Run, given: Option<&Path>) -> PathBuf {
    given.map_or_else(|| run.folder.join(FOLDER), PathBuf::from)
}

/// Copies the classifier of the run in `from`, if it has one, into the export `to`.
pub fn copy_classifier(from: &Path, to: &Path) -> Result<()> {
    let [from, to] = [from, to].map(|run| run.join(FOLDER));
    if !from.join(ABOUT).is_file() {
        return Ok(());
    }
    tacit_train::internal::copy_best(&from, &to)?;
    storage::write_json(&to.join(ABOUT), &storage::read_json(&from.join(ABOUT), "train the classifier again")?)
}

/// The same run, whose plans a classifier's gradient moves toward or away from a label, times `strength`.
///
/// `classifier` is the folder that [`train_classifier`](super::train_classifier) wrote; by default the run's own.
pub fn steer(mut run: Run, direction: Direction<'_>, strength: f64, classifier: Option<&Path>) -> Result<Run> {
    let model = run.method::<StarLdmConfig>()?.clone();
    let folder = classifier_folder(&run, classifier);
    let path = folder.join(ABOUT);
    require!(path.is_file(), "{} holds no classifier; train one with `tacit classifier`", folder.display());
    let damaged = |cause| Error::Input(format!("{} is damaged ({cause}); train the classifier again", path.display()));
    let about = storage::read_json(&path, "train the classifier again")?;
    storage::require_format(&path, &about["format"], CLASSIFIER_FORMAT)?;
    let About { labels, layers, width, .. } = serde_json::from_value(about).map_err(damaged)?;
    let classifier = tacit_train::load_best(model.classifier(labels, [layers, width], 0)?, &folder)?.0;
    run.best = OnceLock::from((Model::new(model.steered(&classifier, direction, strength)?), run.step()?));
    Ok(run)
}
