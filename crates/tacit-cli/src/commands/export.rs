use std::collections::HashMap;

use burn::prelude::*;
use serde_json::json;
use tacit_core::{Error, Result, parameters, require};
use tacit_hub::Export;

use crate::base::{Base, Purpose};
use crate::console::Answer;
use crate::run::{Run, with_method};
use crate::{arguments, registry};

pub fn run(arguments: &arguments::Export) -> Result<Answer> {
    let run = Run::open(&arguments.run, &arguments.settings.with([]))?;
    let (recipe, method) = (&run.recipe, registry::method(&run.recipe.method)?);
    require!(
        method.generates_plainly,
        "{} needs tacit's own inference code, and transformers would answer differently; use `tacit generate`, or its crate",
        method.name
    );
    let blank = run.base.backbone(recipe, &*run.tokenizer, Purpose::Load, &Device::flex())?;
    let (model, step) = with_method(blank.clone(), recipe)?.load_best(&run.folder)?;
    let mut trained: HashMap<_, _> = model.weights().into_iter().collect();
    let backbone = parameters::map(blank, |name, _| {
        trained.remove(&format!("backbone.{name}")).expect("a method keeps its backbone in that field")
    });

    let export = match (&run.base, arguments.adapter) {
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
    export.write(&arguments.to)?;
    Ok(Answer::figures(
        json!({"folder": arguments.to.display().to_string(), "step": step, "eos_token_id": backbone.vocabulary().end}),
    ))
}
