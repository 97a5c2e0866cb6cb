use std::collections::HashMap;

use burn::prelude::*;
use serde_json::json;
use tacit_backbone::Backbone;
use tacit_core::{Error, Result, Token, parameters, require};
use tacit_dart::DartConfig;
use tacit_hub::Export;

use crate::base::{Base, Purpose};
use crate::console::Answer;
use crate::run::{Run, with_method};
use crate::{arguments, registry};

/// The name of DART's silent token in an exported tokenizer.
const SILENT_TOKEN: &str = "<st>";

/// A run's model as any transformer, and the tokens that must follow each of its prompts.
pub struct Plain {
    backbone: Backbone,
    suffix: Vec<Token>,
    step: u64,
}

pub fn run(arguments: &arguments::Export) -> Result<Answer> {
    let run = Run::open(&arguments.run, &arguments.settings.with([]), &Device::flex())?;
    let (recipe, method) = (&run.recipe, registry::method(&run.recipe.method)?);
    let to_plain = method.to_plain.ok_or_else(|| {
        Error::Input(format!(
            "{} needs tacit's own inference code, and transformers would answer differently; use `tacit generate`, or its crate",
            method.name
        ))
    })?;
    let Plain { backbone, suffix, step } = to_plain(run.backbone(Purpose::Load)?, &run)?;
    require!(
        suffix.is_empty() || !arguments.adapter,
        "{} changes more than an adapter can hold; leave --adapter out",
        method.name
    );

    let mut export = match (&run.base, arguments.adapter) {
        (Base::Scratch(_), true) => {
            return Err(Error::Input(
                "this run was trained from scratch and has no adapters; leave --adapter out".into(),
            ));
        }
        (Base::Scratch(tokenizer), false) => Export::from_scratch(&backbone, tokenizer.exported_files()?)?,
        (Base::Pretrained(base), false) => Export::fine_tuned(&backbone, base)?,
        (Base::Pretrained(base), true) => {
            let commit = Some(recipe.pretrained.revision.as_str()).filter(|revision| !revision.starts_with("sha256:"));
            Export::adapter(&backbone, &recipe.lora, base, &recipe.pretrained.model, commit)?
        }
    };
    if !suffix.is_empty() {
        export = export.with_prompt_suffix(&suffix, SILENT_TOKEN, recipe.pretrained.chat_template)?;
    }
    export.write(&arguments.to)?;
    Ok(Answer::figures(
        json!({"folder": arguments.to.display().to_string(), "step": step, "eos_token_id": backbone.vocabulary().end}),
    ))
}

/// For a method whose trained backbone generates alone.
pub fn its_backbone(blank: Backbone, run: &Run) -> Result<Plain> {
    let (model, step) = with_method(blank.clone(), &run.recipe)?.load_best(&run.folder)?;
    let mut trained: HashMap<_, _> = model.weights().into_iter().collect();
    let backbone = parameters::map(blank, |name, _| {
        trained.remove(&format!("backbone.{name}")).expect("a method keeps its backbone in that field")
    });
    Ok(Plain { backbone, suffix: Vec::new(), step })
}

pub fn silent_path(blank: Backbone, run: &Run) -> Result<Plain> {
    let model = run.recipe.method_settings::<DartConfig>()?.init(blank, run.recipe.seed)?;
    let (model, step) = tacit_train::load_best(model, &run.folder)?;
    let (backbone, suffix) = model.merged(run.tokenizer.first_spare_token())?;
    Ok(Plain { backbone, suffix, step })
}
