//! The text encoder whose features a run learns from.

use std::path::Path;
use std::sync::Arc;

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_core::{Error, Result, require};
use tacit_hub::PretrainedText;

use crate::base::hub;
use crate::recipe::Recipe;
use crate::registry;
use crate::run::Run;

pub const EMBEDDINGS: &str = "embeddings.safetensors";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct EncoderConfig {
    /// A hub id or a folder. Empty is none.
    pub model: String,
    /// A branch, tag or commit. A run stores the commit, or for a folder a checksum.
    pub revision: String,
}

fn open(recipe: &Recipe, folder: &Path, device: &Device) -> Result<Option<Arc<PretrainedText>>> {
    let EncoderConfig { model, revision } = &recipe.encoder;
    if model.is_empty() {
        return Ok(None);
    }
    let unused = || Error::Input(format!("{} uses no text encoder; leave encoder.model out", recipe.method));
    let reading = registry::method(&recipe.method)?.reading.ok_or_else(unused)?;
    let encoder = PretrainedText::open(model, revision, reading, &hub(), device)?;
    encoder.load_features(&folder.join(EMBEDDINGS));
    Ok(Some(encoder.into()))
}

/// The encoder for a new run, which it pins in the recipe. It keeps what a run that is replaced has encoded.
pub fn adopt(recipe: &mut Recipe, folder: &Path, device: &Device) -> Result<Option<Arc<PretrainedText>>> {
    let encoder = open(recipe, folder, device)?;
    if let Some(encoder) = &encoder {
        recipe.encoder = EncoderConfig { model: encoder.name().into(), revision: encoder.revision().into() };
    }
    Ok(encoder)
}

/// The very encoder that a run was trained with.
pub fn of_run(run: &Run) -> Result<Option<Arc<PretrainedText>>> {
    let EncoderConfig { model, revision } = &run.recipe.encoder;
    require!(
        !revision.starts_with("sha256:") || Path::new(model).is_dir(),
        "this run needs the text encoder that was in {model}; say where it is now with --set encoder.model=FOLDER"
    );
    let encoder = open(&run.recipe, &run.folder, &run.device)?;
    require!(
        encoder.as_ref().map_or("", |encoder| encoder.revision()) == revision,
        "{model:?} is not the text encoder that this run was trained with; point encoder.model at that"
    );
    Ok(encoder)
}
