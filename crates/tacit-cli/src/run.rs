//! A run: its recipe, tokenizer and data, and the folder that keeps them.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::{Backbone, Positions};
use tacit_core::{Error, Example, Result, Tokenizer, require};
use tacit_data::{Dataset, Split, Splits, TrainedTokenizer};
use tacit_hub::PretrainedText;
use tacit_train::write_atomically;

use crate::base::{self, BASE, Base, Purpose, TOKENIZER};
use crate::encoder::{self, EMBEDDINGS};
use crate::masked;
use crate::model::Model;
use crate::published::Published;
use crate::recipe::{Draft, Recipe, leaves, table_of};
use crate::registry;
use crate::source::{splits_of, task_of};
use crate::vision::{FEATURES, Vision};

const RECIPE: &str = "recipe.toml";
const SPLITS: &str = "splits";
const METRICS: &str = "metrics.jsonl";
const CHECKPOINTS: &str = "checkpoints";
const CONTENTS: [&str; 8] = [CHECKPOINTS, SPLITS, FEATURES, EMBEDDINGS, BASE, TOKENIZER, RECIPE, METRICS];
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

/// The model's keys that may differ from those of the run that it starts from.
const TRAINING_ONLY: [&str; 4] = ["model.dropout", "model.init_std", "model.context", "model.activation_checkpointing"];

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
    /// Starts a run. Nothing is written or removed until every setting and file has passed its checks.
    pub fn create(
        mut recipe: Recipe,
        folder: &Path,
        overwrite: bool,
        from: Option<&Path>,
        device: &Device,
    ) -> Result<Ready> {
        require_vacant(folder, overwrite)?;
        masked::require_predecessors(&recipe, from.is_some())?;
        let task = task_of(&recipe)?;
        let splits = splits_of(&mut recipe, task.as_deref())?;
        let method = registry::method(&recipe.method)?;
        (method.admit)(&recipe, &splits)?;
        let has_images = [Split::Train, Split::Validation]
            .into_iter()
            .flat_map(|split| splits.examples(split))
            .any(Example::has_image);
        let vision = Vision::adopt(&mut recipe.image, has_images, device)?;
        let base = match (&task, Published::of(&recipe).and_then(Published::symbols), &recipe.data) {
            _ if !recipe.pretrained.model.is_empty() => Base::adopt(&mut recipe)?,
            (Some(task), ..) => Base::Scratch(TrainedTokenizer::for_task(&**task)?.into()),
            (None, Some(symbols), _) => Base::Scratch(TrainedTokenizer::for_characters(symbols)?.into()),
            (None, None, data) => Base::Scratch(
                TrainedTokenizer::train(data.tokenizer, data.vocabulary, splits.examples(Split::Train))?.into(),
            ),
        };
        let texts = encoder::adopt(&mut recipe, folder, device)?;
        let mut run = Self::new(recipe, folder, base, vision, device)?;
        from.map(|from| run.require_same_start(from)).transpose()?;
        let data = run.dataset(&splits, texts.clone())?;
        (method.fit)(&mut run.recipe, &splits, &data)?;
        let model = run.new_model(Purpose::Start, device)?;
        if run.recipe.eval.max_tokens == 0 {
            run.recipe.eval.max_tokens = data.max_tokens();
        }
        model.check(data.clone(), &run.recipe.train)?;
        if method.is_recursive || run.recipe.eval.guidance != 1.0 {
            // What these cannot generate from would otherwise show only after training.
            model.predict(&[data.test()[0].prompt.clone()], &run.recipe.decoding(), 1)?;
        }
        if let Base::Pretrained(model) = &run.base {
            run.recipe.pretrained.revision = model.revision()?;
        }

        // The new splits are written first, since their images may lie in the run that is being replaced.
        let draft = fs::create_dir_all(folder).and_then(|()| tempfile::tempdir_in(folder)).map_err(|cause| {
            Error::Input(format!("cannot make the folder {}: {cause}; choose another --out", folder.display()))
        })?;
        splits.save(&draft.path().join(SPLITS))?;
        from.map(|from| model.start_from(from, draft.path())).transpose()?;
        for path in CONTENTS.map(|name| folder.join(name)).iter().filter(|path| path.exists()) {
            if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
                .map_err(|cause| Error::writing(path, cause))?;
        }
        write_atomically(&folder.join(METRICS), "")?;
        for name in [SPLITS].into_iter().chain(from.map(|_| CHECKPOINTS)) {
            fs::rename(draft.path().join(name), folder.join(name)).map_err(|cause| Error::writing(folder, cause))?;
        }
        texts.map(|texts| texts.save_features(&folder.join(EMBEDDINGS))).transpose()?;
        run.vision.save_features(folder)?;
        run.base.files()?.into_iter().try_for_each(|(name, text)| write_atomically(&folder.join(name), text))?;
        run.save_recipe()?;
        Ok(Ready { run, data, model })
    }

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

    /// Weights mean nothing with other tokens, another base, or another encoder's features.
    fn require_same_start(&self, from: &Path) -> Result<()> {
        let (other, shown) = (Self::open(from, &[], &self.device)?, from.display());
        require!(
            other.base.files()? == self.base.files()? && other.recipe.pretrained.model == self.recipe.pretrained.model,
            "{shown} has another tokenizer or pretrained model; give the data and the --model that it was trained with"
        );
        // The shapes of the weights do not show these.
        let has = |key: &String| leaves(&table_of(&other.recipe)).iter().any(|leaf| leaf.0 == *key);
        let is_shape = |key: &String| {
            (key.starts_with("model.") && !TRAINING_ONLY.contains(&key.as_str())) || key.ends_with(".heads")
        };
        if let Some(key) = self.recipe.changes_from(&other.recipe).into_iter().find(|key| is_shape(key) && has(key)) {
            return Err(Error::Input(format!("{key} is not that of {shown}; set it as in its {RECIPE}")));
        }
        let theirs = &other.recipe.encoder;
        require!(
            theirs.model.is_empty() || theirs.revision == self.recipe.encoder.revision,
            "{shown} was trained on the features of {}; set encoder.model to that",
            theirs.model
        );
        Ok(())
    }

    /// Opens a run to use it, with each `key=value` of `assignments` on top of its recipe.
    pub fn open(folder: &Path, assignments: &[String], device: &Device) -> Result<Self> {
        let (run, changes) = Self::read(folder, assignments, device)?;
        let method = format!("{}.", run.recipe.method);
        let mut free = [&FREE_KEYS[..], &KEYS_OF_USE, &[&method]].concat();
        free.extend((run.recipe.model.positions == Positions::Rotary).then_some("model.context"));
        let is_learned = |key: &&String| key.ends_with(".heads") || key.ends_with(".running_text");
        if let Some(key) = first_fixed(&changes, &free).or(changes.iter().find(is_learned)) {
            let fix = if key.ends_with("file") { "evaluate on another file with --data" } else { "leave it out" };
            return Err(Error::Input(format!("{key} cannot change once a run is trained; {fix}")));
        }
        Ok(run)
    }

    /// The run, and the keys that `assignments` changed.
    fn read(folder: &Path, assignments: &[String], device: &Device) -> Result<(Self, Vec<String>)> {
        require!(
            folder.join(RECIPE).is_file(),
            "{} is no run, as it has no {RECIPE}; give the folder that training wrote",
            folder.display()
        );
        let stored = Draft::read_stored(&folder.join(RECIPE))?;
        let recipe = stored.resolve(assignments)?;
        let changes = recipe.changes_from(&stored.resolve(&[])?);
        let (base, vision) = (Base::of_run(folder, &recipe)?, Vision::of_run(&recipe.image, device)?);
        Ok((Self::new(recipe, folder, base, vision, device)?, changes))
    }

    /// Opens a run to go on with it. Only how it trains and is evaluated may change.
    pub fn resume(folder: &Path, assignments: &[String], device: &Device) -> Result<Ready> {
        let (mut run, changes) = Self::read(folder, assignments, device)?;
        if let Some(key) = first_fixed(&changes, &[&FREE_KEYS[..], &["train."]].concat()) {
            return Err(Error::Input(format!(
                "{key} cannot change in a resumed run; leave it out, or start a new run"
            )));
        }
        require_idle(folder)?;
        let (taken, train) = (tacit_train::steps_taken(folder)?, &run.recipe.train);
        if let Some((stage, taken)) = taken {
            let steps = train.of_stage(stage).steps;
            let key = if stage < train.stage_steps.len() { "its item of train.stage_steps" } else { "train.steps" };
            require!(
                taken <= steps,
                "{key} is {steps}, and this stage has taken {taken}; give at least that many, as they count from its start"
            );
        }
        let stored = Draft::read_stored(&folder.join(RECIPE))?.resolve(&[])?.train;
        require!(
            (0..taken.map_or(0, |taken| taken.0))
                .all(|stage| train.of_stage(stage).steps == stored.of_stage(stage).steps)
                || !changes.iter().any(|key| key == "train.stage_steps"),
            "train.stage_steps cannot change for a stage that this run has passed; start a new run from it with --from"
        );
        masked::require_predecessors(&run.recipe, true)?;
        let purpose = if taken.is_some() { Purpose::Resume } else { Purpose::Start };
        if let (Base::Pretrained(_), Purpose::Start) = (&run.base, purpose) {
            run.base = Base::Pretrained(base::pinned(&run.recipe)?.into());
        }
        let (data, model) = (run.encode(&run.splits()?)?, run.new_model(purpose, device)?);
        model.check(data.clone(), &run.recipe.train)?;
        if !changes.is_empty() {
            log::info!("changed from here on: {}", changes.join(", "));
            run.save_recipe()?;
        }
        Ok(Ready { run, data, model })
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
    pub fn best_model(&self, device: &Device) -> Result<(Box<dyn Model>, u64)> {
        self.new_model(Purpose::Load, device)?.load_best(&self.folder)
    }

    /// The same as its own type, which `build` makes. `method` names the run that this takes.
    pub fn best<M: Module>(&self, method: &str, build: fn(Backbone, &Recipe) -> Result<M>) -> Result<M> {
        let (own, shown) = (&self.recipe.method, self.folder.display());
        require!(own == method, "this needs a run of {method}, and {shown} is one of {own}; give such a run");
        let backbone = self.backbone(Purpose::Load, &self.device)?.with_precision(self.recipe.precision);
        Ok(tacit_train::load_best(build(backbone, &self.recipe)?, &self.folder)?.0)
    }

    fn new_model(&self, purpose: Purpose, device: &Device) -> Result<Box<dyn Model>> {
        with_method(self.backbone(purpose, device)?, &self.recipe)
    }

    pub fn backbone(&self, purpose: Purpose, device: &Device) -> Result<Backbone> {
        let backbone = self.base.backbone(&self.recipe, &*self.tokenizer, purpose, device)?;
        self.vision
            .encoder()
            .iter()
            .try_fold(backbone, |backbone, encoder| backbone.with_images(encoder.shape(), self.recipe.seed))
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

/// The first of the changed keys that starts like none of the `free` ones.
fn first_fixed<'a>(changes: &'a [String], free: &[&str]) -> Option<&'a String> {
    changes.iter().find(|key| !free.iter().any(|start| key.starts_with(start)))
}

fn require_vacant(folder: &Path, overwrite: bool) -> Result<()> {
    // Other trainers use these names too, and only our own files may be replaced.
    let has_our_recipe = fs::read_to_string(folder.join(RECIPE))
        .is_ok_and(|text| ["format =", "method ="].iter().all(|key| text.lines().any(|line| line.starts_with(key))));
    let is_run = has_our_recipe && [METRICS, SPLITS].iter().all(|name| folder.join(name).exists());
    let shown = folder.display();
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
