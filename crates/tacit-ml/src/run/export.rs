//! Writing a run's model as a folder that transformers, PEFT or llama.cpp loads.

use std::path::Path;

use tacit_backbone::Backbone;
use tacit_core::{Error, Result, Token, require};
use tacit_hub::Export;

use super::base::{Base, Purpose, tokenizer_options};
use super::bundle::Exported;
use super::folder::TOKENIZER;
use super::open::Run;
use crate::methods::combination;
use crate::methods::config::Exporting;

/// The name in an exported tokenizer of the token that a merged method adds.
const ADDED_TOKEN: &str = "<st>";

impl Run {
    /// Writes the model, with any adapters merged, into a new or empty folder that transformers loads.
    pub fn export(&self, to: impl AsRef<Path>) -> Result<Exported> {
        let (backbone, suffix) = self.plain_model()?;
        self.warn_of_notation();
        let mut export = match &self.base {
            Base::Scratch(tokenizer) => Export::from_scratch(&backbone, tokenizer.exported_files()?)?,
            Base::Pretrained(base) => self.with_tokenizer(Export::fine_tuned(&backbone, base)?)?,
        };
        if !suffix.is_empty() {
            export = export.with_prompt_suffix(&suffix, ADDED_TOKEN, self.recipe.pretrained.chat_template)?;
        }
        self.write(&export, &backbone, to.as_ref())
    }

    /// Writes the LoRA adapter alone, into a new or empty folder that PEFT loads.
    pub fn export_adapter(&self, to: impl AsRef<Path>) -> Result<Exported> {
        let recipe = &self.recipe;
        let (backbone, suffix) = self.plain_model()?;
        require!(suffix.is_empty(), "{} changes more than an adapter can hold; leave --adapter out", recipe.method);
        let Base::Pretrained(base) = &self.base else {
            return Err(Error::Input(
                "this run was trained from scratch and has no adapters; leave --adapter out".into(),
            ));
        };
        let commit = Some(recipe.pretrained.revision.as_str()).filter(|revision| !revision.starts_with("sha256:"));
        let export = Export::adapter(&backbone, &recipe.lora, base, &recipe.pretrained.model, commit)?;
        self.write(&self.with_tokenizer(export)?, &backbone, to.as_ref())
    }

    /// Writes a model that was trained from scratch as `model.gguf`, into a new or empty folder, for llama.cpp.
    pub fn export_gguf(&self, to: impl AsRef<Path>) -> Result<Exported> {
        let (backbone, suffix) = self.plain_model()?;
        let Base::Scratch(tokenizer) = &self.base else {
            let fix = "export it for transformers, and give that folder to llama.cpp's convert_hf_to_gguf.py";
            return Err(Error::Input(format!("this run fine-tunes a pretrained model; {fix}")));
        };
        self.warn_of_notation();
        let files = tokenizer.exported_files()?;
        let file = files.iter().find(|file| file.0 == TOKENIZER).map_or("", |file| &file.1);
        tacit_hub::write_gguf(&backbone, file, &suffix, ADDED_TOKEN, to.as_ref())?;
        self.exported(&backbone, to.as_ref())
    }

    fn warn_of_notation(&self) {
        if matches!(self.base, Base::Scratch(_)) && self.task.as_ref().is_some_and(|task| task.notation().is_some()) {
            log::warn!(
                "the exported tokenizer reads the task's symbols, and not its published text; --format tacit reads that"
            );
        }
    }

    fn with_tokenizer(&self, export: Export) -> Result<Export> {
        match tokenizer_options(&self.recipe) {
            Some(options) => export.with_tokenizer_options(&options),
            None => Ok(export),
        }
    }

    /// An ordinary transformer, and the tokens that must follow each of its prompts.
    fn plain_model(&self) -> Result<(Backbone, Vec<Token>)> {
        let method = &self.recipe.method;
        let untrained = || self.new_backbone(Purpose::Load);
        match combination::exporting(&self.context.registry().parts(method)?) {
            Exporting::Backbone => Ok((self.model()?.copy_weights_to(untrained()?, "backbone.")?, Vec::new())),
            Exporting::Merged(merge) => {
                merge(self.model()?, untrained()?, &self.recipe, self.tokenizer.first_spare_token())
            }
            Exporting::Unsupported => Err(Error::Input(format!(
                "{method} needs tacit's own inference code, and transformers would answer differently; \
                 use --format tacit, `tacit generate`, `tacit serve`, or its crate"
            ))),
        }
    }

    fn write(&self, export: &Export, backbone: &Backbone, to: &Path) -> Result<Exported> {
        export.write(to)?;
        self.exported(backbone, to)
    }

    fn exported(&self, backbone: &Backbone, to: &Path) -> Result<Exported> {
        Ok(Exported { folder: to.into(), step: self.step()?, eos_token_id: backbone.vocabulary().end })
    }
}
