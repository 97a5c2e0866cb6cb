use std::collections::HashMap;

use burn::prelude::*;
use serde_json::json;
use tacit_backbone::Backbone;
use tacit_core::{Error, Result, parameters, require};
use tacit_dart::DartConfig;
use tacit_hub::Export;

use crate::arguments;
use crate::base::{Base, Purpose};
use crate::console::Answer;
use crate::registry::{self, Plain};
use crate::run::{Run, with_method};

/// The name of DART's silent token in an exported tokenizer.
const SILENT_TOKEN: &str = "<st>";

pub fn run(arguments: &arguments::Export) -> Result<Answer> {
    let run = Run::open(&arguments.run, &arguments.settings.with([]), &Device::flex())?;
    let recipe = &run.recipe;
    let method = &run.recipe.method;
    let blank = || run.backbone(Purpose::Load);
    // An ordinary transformer, and the tokens that must follow each of its prompts.
    let ((backbone, suffix), step) = match registry::plain(method)? {
        Plain::Backbone => {
            trained(&run, blank()?, "backbone.", Ok).map(|(backbone, step)| ((backbone, Vec::new()), step))?
        }
        Plain::SilentPath => {
            let (dart, step) =
                trained(&run, blank()?, "", |blank| recipe.section::<DartConfig>("dart")?.init(blank, recipe.seed))?;
            (dart.merged(run.tokenizer.first_spare_token())?, step)
        }
        Plain::Nothing => {
            return Err(Error::Input(format!(
                "{method} needs tacit's own inference code, and transformers would answer differently; use `tacit generate`, or its crate"
            )));
        }
    };
    require!(
        suffix.is_empty() || !arguments.adapter,
        "{method} changes more than an adapter can hold; leave --adapter out"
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

/// The part of a run's best model that `build` makes, whose names there start with `prefix`; and its step.
fn trained<M: Module>(
    run: &Run,
    blank: Backbone,
    prefix: &str,
    build: impl FnOnce(Backbone) -> Result<M>,
) -> Result<(M, u64)> {
    let (model, step) = with_method(blank.clone(), &run.recipe)?.load_best(&run.folder)?;
    let mut weights: HashMap<_, _> = model.weights().into_iter().collect();
    let take = |name: &str, _| {
        weights.remove(&format!("{prefix}{name}")).expect("a part's weights have the same names in the whole")
    };
    Ok((parameters::map(build(blank)?, take), step))
}
