//! Runs of STAR-LDM, and the classifiers that steer them.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use tacit_backbone::Backbone;
use tacit_core::{Data, Error, Example, Result, require};
use tacit_data::{Dataset, Split, Splits};
use tacit_star_ldm::{Direction, StarLdm, StarLdmConfig};

use crate::arguments::Steering;
use crate::model::Model;
use crate::recipe::Recipe;
use crate::run::Run;

/// The version of a classifier's folder.
pub const CLASSIFIER_FORMAT: u64 = 1;
pub const ABOUT: &str = "classifier.json";

/// What a classifier's folder holds beside the trainer's files.
#[derive(Serialize, Deserialize)]
pub struct About {
    pub format: u64,
    pub labels: Vec<String>,
    pub layers: usize,
    pub width: usize,
}

pub fn build(backbone: Backbone, recipe: &Recipe) -> Result<StarLdm> {
    recipe.method_settings::<StarLdmConfig>()?.init(backbone, recipe.seed)
}

pub fn open(run: &Run) -> Result<StarLdm> {
    run.best("star-ldm", build)
}

pub fn admit(recipe: &Recipe, splits: &Splits) -> Result<()> {
    require!(!recipe.encoder.model.is_empty(), "star-ldm needs a sentence encoder; name one in encoder.model");
    require!(
        recipe.data.cuts > 0 || !splits.examples(Split::Train).any(Example::is_text),
        "star-ldm needs running text cut into prefix and continuation; set data.cuts to 1 or more"
    );
    Ok(())
}

pub fn fit(recipe: &mut Recipe, splits: &Splits, data: &Dataset) -> Result<()> {
    if let Some(features) = data.validation().iter().find_map(|sequence| sequence.features.as_ref()) {
        recipe.set_method_key("channels", features.shape()[1]);
    }
    if !splits.examples(Split::Train).any(Example::is_text) {
        recipe.set_method_value("learn_prefix", false);
    }
    Ok(())
}

pub fn classifier_folder(run: &Path, given: Option<&PathBuf>) -> PathBuf {
    given.cloned().unwrap_or_else(|| run.join("classifier"))
}

pub fn direction(steering: &Steering) -> Option<Direction<'_>> {
    steering.toward.as_deref().map(Direction::Toward).or(steering.away.as_deref().map(Direction::Away))
}

/// A run's best model, steered if the flags say so.
pub fn steered_or_plain(run: &Run, steering: &Steering) -> Result<Box<dyn Model>> {
    let Some(direction) = direction(steering) else { return Ok(run.best_model()?.0) };
    let model = open(run)?;
    let folder = classifier_folder(&run.folder, steering.classifier.as_ref());
    let path = folder.join(ABOUT);
    require!(path.is_file(), "{} holds no classifier; train one with `tacit classifier`", folder.display());
    let damaged = |cause| Error::Input(format!("{} is damaged ({cause}); train the classifier again", path.display()));
    let about: serde_json::Value = serde_json::from_str(&tacit_data::files::read_text(&path)?).map_err(damaged)?;
    require!(
        about["format"] == CLASSIFIER_FORMAT,
        "{} has format {}, and this tacit reads {CLASSIFIER_FORMAT}; upgrade tacit",
        path.display(),
        about["format"]
    );
    let About { labels, layers, width, .. } = serde_json::from_value(about).map_err(damaged)?;
    let classifier = tacit_train::load_best(model.classifier(labels, [layers, width], 0)?, &folder)?.0;
    Ok(Box::new(model.steered(&classifier, direction, steering.strength)?))
}
