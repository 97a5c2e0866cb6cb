//! A run: its recipe, tokenizer and data, and the folder that keeps them.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::Backbone;
use tacit_core::{Error, Result, Task, Tokenizer, require};
use tacit_data::{Dataset, Split, Splits, TrainedTokenizer};
use tacit_train::write_atomically;

use crate::model::Model;
use crate::recipe::{Draft, Recipe};
use crate::registry;

const RECIPE: &str = "recipe.toml";
const TOKENIZER: &str = "tokenizer.json";
const SPLITS: &str = "splits";
const METRICS: &str = "metrics.jsonl";
const CONTENTS: [&str; 5] = ["checkpoints", SPLITS, TOKENIZER, METRICS, RECIPE];

pub struct Run {
    pub recipe: Recipe,
    pub folder: PathBuf,
    pub tokenizer: Arc<TrainedTokenizer>,
}

/// A run with its data and its untrained model.
pub struct Ready {
    pub run: Run,
    pub data: Arc<Dataset>,
    pub model: Box<dyn Model>,
}

impl Run {
    /// Starts a run. Nothing is written or removed until every setting and file has passed its checks.
    pub fn create(mut recipe: Recipe, folder: &Path, overwrite: bool, device: &Device) -> Result<Ready> {
        require_vacant(folder, overwrite)?;
        let (task, config) = (task_of(&recipe)?, &recipe.data);
        require!(task.is_some() || !config.file.is_empty(), "there is nothing to learn from; give --task or --data");
        require!(
            task.is_none() || config.file.is_empty(),
            "the recipe has both a task and data.file; remove one, or use --data"
        );
        let splits =
            task.as_ref().map_or_else(|| Splits::from_files(config), |task| Splits::from_task(&**task, config))?;
        let tokenizer = match &task {
            Some(task) => TrainedTokenizer::for_task(&**task)?,
            None => TrainedTokenizer::train(config.tokenizer, config.vocabulary, splits.examples(Split::Train))?,
        };
        if task.is_none() {
            let has_steps = splits.examples(Split::Train).any(|example| !example.steps.is_empty());
            require!(
                has_steps || !config.write_steps,
                "{} has no written steps to learn; add a steps column, or use a method without them",
                config.file
            );
            // Running text is trained from one token on, so a longer prompt must be read as it was then.
            recipe.model.bidirectional_prompt &= !splits.examples(Split::Train).all(tacit_core::Example::is_text);
        }
        let mut run = Self { recipe, folder: folder.into(), tokenizer: Arc::new(tokenizer) };
        let data = run.encode(&splits)?;
        if run.recipe.eval.max_tokens == 0 {
            run.recipe.eval.max_tokens = data.max_tokens();
        }
        let model = run.new_model(device)?;
        model.check(data.clone(), &run.recipe.train)?;

        for path in CONTENTS.map(|name| folder.join(name)).iter().filter(|path| path.exists()) {
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
                .map_err(|cause| Error::writing(path, cause))?;
        }
        fs::create_dir_all(folder).map_err(|cause| {
            Error::Input(format!("cannot make the folder {}: {cause}; choose another --out", folder.display()))
        })?;
        write_atomically(&folder.join(METRICS), "")?;
        splits.to_files().try_for_each(|(name, text)| write_atomically(&folder.join(SPLITS).join(name), text))?;
        write_atomically(&folder.join(TOKENIZER), run.tokenizer.to_json()?)?;
        run.save_recipe()?;
        Ok(Ready { run, data, model })
    }

    /// Opens a run, with each `key=value` of `assignments` on top of its recipe.
    pub fn open(folder: &Path, assignments: &[String]) -> Result<Self> {
        require!(
            folder.join(RECIPE).is_file(),
            "{} is no run, as it has no {RECIPE}; give the folder that training wrote",
            folder.display()
        );
        let recipe = Draft::read(&folder.join(RECIPE))?.resolve(assignments)?;
        Ok(Self {
            recipe,
            folder: folder.into(),
            tokenizer: Arc::new(TrainedTokenizer::load(&folder.join(TOKENIZER))?),
        })
    }

    /// Opens a run to go on with it. Only how it trains and is evaluated may change.
    pub fn resume(folder: &Path, assignments: &[String], device: &Device) -> Result<Ready> {
        let (run, stored) = (Self::open(folder, assignments)?, Self::open(folder, &[])?.recipe);
        let changes = run.recipe.changes_from(&stored);
        if let Some(key) =
            changes.iter().find(|key| !["train.", "eval.", "precision"].iter().any(|start| key.starts_with(start)))
        {
            return Err(Error::Input(format!(
                "{key} cannot change in a resumed run; leave it out, or start a new run"
            )));
        }
        require_idle(folder)?;
        let (data, model) = (run.data()?, run.new_model(device)?);
        model.check(data.clone(), &run.recipe.train)?;
        if !changes.is_empty() {
            log::info!("changed from here on: {}", changes.join(", "));
            run.save_recipe()?;
        }
        Ok(Ready { run, data, model })
    }

    pub fn data(&self) -> Result<Arc<Dataset>> {
        self.encode(&Splits::load(&self.folder.join(SPLITS))?)
    }

    /// The best checkpoint's model, and its step.
    pub fn best_model(&self, device: &Device) -> Result<(Box<dyn Model>, u64)> {
        self.new_model(device)?.load_best(&self.folder)
    }

    fn encode(&self, splits: &Splits) -> Result<Arc<Dataset>> {
        let recipe = &self.recipe;
        Dataset::new(splits, task_of(recipe)?, self.tokenizer.clone(), &recipe.data, recipe.model.context, recipe.seed)
            .map(Arc::new)
    }

    fn new_model(&self, device: &Device) -> Result<Box<dyn Model>> {
        with_method(self.recipe.model.init(self.tokenizer.vocabulary(), self.recipe.seed, device)?, &self.recipe)
    }

    fn save_recipe(&self) -> Result<()> {
        write_atomically(&self.folder.join(RECIPE), self.recipe.to_toml())
    }
}

/// The recipe's method around a backbone.
pub fn with_method(backbone: Backbone, recipe: &Recipe) -> Result<Box<dyn Model>> {
    if !recipe.precision.is_available(&backbone.device()) {
        log::warn!("precision bf16 needs a CPU with AVX-512 BF16; staying in f32");
    }
    (registry::method(&recipe.method)?.build)(backbone.with_precision(recipe.precision), recipe)
}

pub fn task_of(recipe: &Recipe) -> Result<Option<Arc<dyn Task>>> {
    (!recipe.task.is_empty()).then(|| (registry::task(&recipe.task)?.build)(recipe)).transpose()
}

fn require_vacant(folder: &Path, overwrite: bool) -> Result<()> {
    let (shown, is_run) = (folder.display(), folder.join(METRICS).is_file());
    match CONTENTS.iter().find(|name| folder.join(name).exists()) {
        None => Ok(()),
        Some(name) if !is_run => {
            Err(Error::Input(format!("{shown} is no run, and a run would replace its {name}; choose another --out")))
        }
        Some(_) if overwrite => require_idle(folder),
        Some(_) => Err(Error::Input(format!(
            "{shown} already holds a run; go on with --resume, replace it with --overwrite, or choose another --out"
        ))),
    }
}

/// The trainer locks the metrics while it runs.
fn require_idle(folder: &Path) -> Result<()> {
    let busy = File::open(folder.join(METRICS))
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(fs::TryLockError::WouldBlock)));
    require!(!busy, "another process is training in {}; stop it or use another folder", folder.display());
    Ok(())
}
