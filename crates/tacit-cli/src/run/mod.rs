//! A run: its recipe, tokenizer and data, and the folder that keeps them.

mod create;
mod finished;
mod resume;

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use burn::prelude::*;
pub use create::Start;
pub use finished::Finished;
use tacit_backbone::{Backbone, Positions};
use tacit_core::{Error, Result, Tokenizer, require};
use tacit_data::{Dataset, Splits};
use tacit_hub::PretrainedText;
use tacit_train::write_atomically;

use crate::base::{BASE, Base, Purpose, TOKENIZER};
use crate::encoder::{self, EMBEDDINGS};
use crate::model::Model;
use crate::recipe::{Draft, Recipe};
use crate::registry;
use crate::source::task_of;
use crate::vision::{FEATURES, Vision};

pub const RECIPE: &str = "recipe.toml";
const SPLITS: &str = "splits";
const RESULT: &str = "result.json";
pub const METRICS: &str = "metrics.jsonl";
const CHECKPOINTS: &str = "checkpoints";
const CONTENTS: [&str; 9] = [RESULT, CHECKPOINTS, SPLITS, FEATURES, EMBEDDINGS, BASE, TOKENIZER, RECIPE, METRICS];
/// Keys that change nothing that a run has learned, and so may always be set anew.
const FREE_KEYS: [&str; 7] = [
    "eval.",
    "reward.",
    "precision",
    "model.activation_checkpointing",
    "pretrained.model",
    "image.encoder",
    "encoder.model",
];
/// Keys that may be set, too, when a run is only used. Its method's own are among them.
const KEYS_OF_USE: [&str; 13] = [
    "seed",
    "data.prompt_column",
    "data.answer_column",
    "data.steps_column",
    "data.text_column",
    "data.image_column",
    "data.tests_column",
    "data.class_column",
    "data.choice_answers",
    "data.scoring",
    "data.too_long",
    "data.window",
    "data.cuts",
];

pub struct Run {
    pub recipe: Recipe,
    pub folder: PathBuf,
    pub base: Base,
    pub tokenizer: Arc<dyn Tokenizer>,
    pub vision: Vision,
    pub device: Device,
}

/// A run with its data and its untrained model.
pub struct Ready {
    pub run: Run,
    pub data: Arc<Dataset>,
    pub model: Box<dyn Model>,
}

impl Run {
    fn new(recipe: Recipe, folder: &Path, base: Base, vision: Vision, device: &Device) -> Result<Self> {
        Ok(Self {
            tokenizer: base.tokenizer(&recipe)?,
            base,
            vision,
            recipe,
            folder: folder.into(),
            device: device.clone(),
        })
    }

    /// Opens a run to use it, with each `key=value` of `assignments` on top of its recipe.
    pub fn open(folder: &Path, assignments: &[String], device: &Device) -> Result<Self> {
        let (run, stored) = Self::read(folder, assignments, device)?;
        let changes = run.recipe.changes_from(&stored);
        let sections: Vec<_> = run.recipe.method.split('+').map(|part| format!("{part}.")).collect();
        let mut free =
            [&FREE_KEYS[..], &KEYS_OF_USE, &sections.iter().map(String::as_str).collect::<Vec<_>>()].concat();
        free.extend((run.recipe.model.positions == Positions::Rotary).then_some("model.context"));
        let is_learned = |key: &&String| key.ends_with(".heads") || key.ends_with(".running_text");
        if let Some(key) = first_fixed(&changes, &free).or(changes.iter().find(is_learned)) {
            let fix = if key.ends_with("file") { "evaluate on another file with --data" } else { "leave it out" };
            return Err(Error::Input(format!("{key} cannot change once a run is trained; {fix}")));
        }
        Ok(run)
    }

    /// The run, and its recipe without `assignments`.
    fn read(folder: &Path, assignments: &[String], device: &Device) -> Result<(Self, Recipe)> {
        require!(
            folder.join(RECIPE).is_file(),
            "{} is no run, as it has no {RECIPE}; give the folder that training wrote",
            folder.display()
        );
        let stored = Draft::read_stored(&folder.join(RECIPE))?;
        let recipe = stored.resolve(assignments)?;
        let base = Base::of_run(folder, &recipe)?;
        let vision = Vision::of_run(&recipe.image, device)?;
        Ok((Self::new(recipe, folder, base, vision, device)?, stored.resolve(&[])?))
    }

    /// The files and folders that make it up.
    pub fn contents(&self) -> impl Iterator<Item = PathBuf> {
        CONTENTS.into_iter().map(|name| self.folder.join(name))
    }

    pub fn splits(&self) -> Result<Splits> {
        Splits::load(&self.folder.join(SPLITS))
    }

    /// Its stored splits, or some of them, as a model reads them.
    pub fn encode(&self, splits: &Splits) -> Result<Arc<Dataset>> {
        self.vision.load_features(&self.folder);
        let texts = encoder::of_run(self)?;
        let data = self.dataset(splits, texts.clone())?;
        if let Some(Err(error)) = texts.map(|texts| texts.save_features(&self.folder.join(EMBEDDINGS))) {
            log::warn!("{error}; the texts will be encoded again next time");
        }
        Ok(data)
    }

    pub fn dataset(&self, splits: &Splits, texts: Option<Arc<PretrainedText>>) -> Result<Arc<Dataset>> {
        let recipe = &self.recipe;
        let mut data = Dataset::new(
            splits,
            task_of(recipe)?,
            self.tokenizer.clone(),
            self.vision.encoder(),
            &recipe.data,
            recipe.model.context,
            recipe.seed,
        )?;
        if let Some(texts) = texts {
            data = data.with_text_encoder(texts)?;
        }
        if recipe.eval.max_tokens > 0 {
            data = data.with_max_tokens(recipe.eval.max_tokens);
        }
        if let Some(program) = recipe.reward.init()? {
            log::info!("answers are judged by the program {:?}", recipe.reward.program);
            data = data.with_reward(Arc::new(program));
        }
        Ok(Arc::new(data))
    }

    /// The best checkpoint's model, and its step.
    pub fn best_model(&self) -> Result<(Box<dyn Model>, u64)> {
        self.new_model(Purpose::Load)?.load_best(&self.folder)
    }

    /// The same as its own type, which `build` makes. `method` names the run that this takes.
    pub fn best<M: Module>(&self, method: &str, build: fn(Backbone, &Recipe) -> Result<M>) -> Result<M> {
        let own = &self.recipe.method;
        let shown = self.folder.display();
        require!(own == method, "this needs a run of {method}, and {shown} is one of {own}; give such a run");
        let backbone = self.backbone(Purpose::Load)?.with_precision(self.recipe.precision);
        Ok(tacit_train::load_best(build(backbone, &self.recipe)?, &self.folder)?.0)
    }

    fn new_model(&self, purpose: Purpose) -> Result<Box<dyn Model>> {
        with_method(self.backbone(purpose)?, &self.recipe)
    }

    pub fn backbone(&self, purpose: Purpose) -> Result<Backbone> {
        let backbone = self.base.backbone(&self.recipe, &*self.tokenizer, purpose, &self.device)?;
        self.vision
            .encoder()
            .iter()
            .try_fold(backbone, |backbone, encoder| backbone.with_images(encoder.shape(), self.recipe.seed))
    }

    pub fn save_recipe(&self) -> Result<()> {
        write_atomically(&self.folder.join(RECIPE), self.recipe.to_toml())
    }
}

/// The recipe's method around a backbone.
pub fn with_method(backbone: Backbone, recipe: &Recipe) -> Result<Box<dyn Model>> {
    if !recipe.precision.is_available(&backbone.device()) {
        log::warn!("precision bf16 needs a CUDA GPU or a CPU with AVX-512 BF16; staying in f32");
    }
    (registry::method(&recipe.method)?.build)(backbone.with_precision(recipe.precision), recipe)
}

/// The first of the changed keys that starts like none of the `free` ones.
fn first_fixed<'a>(changes: &'a [String], free: &[&str]) -> Option<&'a String> {
    changes.iter().find(|key| !free.iter().any(|start| key.starts_with(start)))
}

/// The trainer locks the metrics while it runs.
fn require_idle(folder: &Path) -> Result<()> {
    let busy = File::open(folder.join(METRICS))
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(fs::TryLockError::WouldBlock)));
    require!(!busy, "another process is training in {}; stop it or use another folder", folder.display());
    Ok(())
}
