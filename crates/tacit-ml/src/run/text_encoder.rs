//! The text encoder whose features a run learns from.

use std::path::Path;
use std::sync::Arc;

use tacit_core::{Error, Result, require};

use super::folder::EMBEDDINGS;
use crate::context::Context;
use crate::hub::PretrainedText;
use crate::recipe::resolved::{EncoderConfig, ResolvedRecipe};

fn open(recipe: &ResolvedRecipe, folder: &Path, context: &Context) -> Result<Option<Arc<PretrainedText>>> {
    let EncoderConfig { model, revision } = &recipe.encoder;
    if model.is_empty() {
        return Ok(None);
    }
    let unused = || Error::Input(format!("{} uses no text encoder; leave encoder.model out", recipe.method));
    let reading =
        context.registry().parts(&recipe.method)?.iter().find_map(|part| part.text_encoder).ok_or_else(unused)?;
    let encoder = PretrainedText::open(model, revision, reading, &context.hub, context.device())?;
    encoder.load_features(&folder.join(EMBEDDINGS));
    Ok(Some(encoder.into()))
}

/// The encoder for a new run, which it pins in the recipe. It keeps what a run that is replaced has encoded.
pub fn for_new_run(
    recipe: &mut ResolvedRecipe,
    folder: &Path,
    context: &Context,
) -> Result<Option<Arc<PretrainedText>>> {
    let encoder = open(recipe, folder, context)?;
    if let Some(encoder) = &encoder {
        recipe.encoder = EncoderConfig { model: encoder.name().into(), revision: encoder.revision().into() };
    }
    Ok(encoder)
}

/// The very encoder that a run was trained with.
pub fn of_run(recipe: &ResolvedRecipe, folder: &Path, context: &Context) -> Result<Option<Arc<PretrainedText>>> {
    let EncoderConfig { model, revision } = &recipe.encoder;
    require!(
        !revision.starts_with("sha256:") || Path::new(model).is_dir(),
        "this run needs the text encoder that was in {model}; say where it is now with --set encoder.model=FOLDER"
    );
    let encoder = open(recipe, folder, context)?;
    require!(
        encoder.as_ref().map_or("", |encoder| encoder.revision()) == revision,
        "{model:?} is not the text encoder that this run was trained with; point encoder.model at that"
    );
    Ok(encoder)
}
