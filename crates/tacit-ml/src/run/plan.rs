//! Everything about a new run that can be settled before a file is written.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use tacit_core::{Error, Example, Result, require};
use tacit_data_core::{Dataset, Split, Splits, TrainedTokenizer};
use tacit_train::{Session, TrainConfig, write_atomically};

use super::base::{Base, Purpose};
use super::folder::{CHECKPOINTS, CONTENTS, EMBEDDINGS, METRICS, SPLITS, require_vacant};
use super::open::Run;
use super::text_encoder;
use super::training::Training;
use super::vision::Vision;
use crate::context::Context;
use crate::hub::PretrainedText;
use crate::model::Model;
use crate::recipe::resolved::{RECIPE, ResolvedRecipe, Start};
use crate::recipe::tables::{leaves, table_of};
use crate::tasks::formats::FileFormat;

/// The model's keys that may differ from those of the run that it starts from.
const TRAINING_ONLY: [&str; 4] = ["model.dropout", "model.init_std", "model.context", "model.activation_checkpointing"];

/// A new run with its data read, its model built and every setting checked. Nothing is written until [`Self::create`].
pub struct Plan {
    run: Run,
    splits: Splits,
    texts: Option<Arc<PretrainedText>>,
    data: Arc<Dataset>,
    model: Model,
    overwrites: bool,
}

impl Plan {
    /// Plans a run in `folder`, which must not hold one.
    pub fn new(recipe: &ResolvedRecipe, folder: impl AsRef<Path>, context: impl Into<Context>) -> Result<Self> {
        Self::make(recipe.clone(), folder.as_ref(), false, context.into())
    }

    /// Plans a run that replaces the one in `folder`, if there is one.
    pub fn overwriting(recipe: &ResolvedRecipe, folder: impl AsRef<Path>, context: impl Into<Context>) -> Result<Self> {
        Self::make(recipe.clone(), folder.as_ref(), true, context.into())
    }

    fn make(mut recipe: ResolvedRecipe, folder: &Path, overwrites: bool, context: Context) -> Result<Self> {
        context.team().check(&recipe.train)?;
        require_vacant(folder, overwrites)?;
        let parts = context.registry().parts(&recipe.method)?;
        parts.iter().try_for_each(|part| (part.check_stages)(&recipe, recipe.start.run().is_some()))?;

        let splits = recipe.read_checked(&context)?;
        let mut seen = splits.examples(Split::Train).chain(splits.examples(Split::Validation));
        let vision = Vision::for_new_run(&mut recipe.image, seen.any(Example::has_image), &context)?;
        drop(seen);
        if let Some(from) = recipe.start.run().filter(|_| !recipe.pretrained.model.is_empty()) {
            // Its weights were trained on those tokens.
            let theirs = ResolvedRecipe::of_run(from, &[], context.registry())?.pretrained;
            if !theirs.exact_tokens {
                recipe.pretrained.exact_tokens = false;
                recipe.check()?;
            } else if recipe.pretrained.date.is_empty() {
                recipe.pretrained.date = theirs.date;
            }
        }
        let base = new_base(&mut recipe, &splits, &context)?;
        let texts = text_encoder::for_new_run(&mut recipe, folder, &context)?;
        let mut run = Run::new(recipe, folder, base, vision, context.clone())?;
        if let Some(from) = run.recipe.start.run() {
            require_same_start(&run, from)?;
            if let Ok(theirs) = Splits::load(&from.join(SPLITS)) {
                theirs.warn_of_overlap(splits.rows(Split::Validation).iter().chain(splits.rows(Split::Test)));
            }
        }

        let data = run.dataset_with(&splits, texts.clone())?;
        parts.iter().try_for_each(|part| (part.fit_to_data)(&mut run.recipe, &splits, &data))?;
        let model = run.new_model(Purpose::Start)?;
        if run.recipe.eval.max_tokens == 0 {
            run.recipe.eval.max_tokens = data.max_tokens();
        }
        // A session refuses what the trainer would.
        Session::new(model.clone(), data.clone(), &run.recipe.train, 0)?;
        if parts.iter().any(|part| part.is_recursive) || run.recipe.eval.guidance != 1.0 {
            // What these cannot generate from would otherwise show only after training.
            tacit_train::predict(&model, &[data.test()[0].prompt.clone()], &run.recipe.decoding(), 1)?;
        }
        if let Base::Pretrained(model) = &run.base {
            run.recipe.pretrained.revision = model.revision()?;
        }
        Ok(Self { run, splits, texts, data, model, overwrites })
    }

    /// The recipe that the run will store, with the settings that follow from the data.
    pub fn recipe(&self) -> &ResolvedRecipe {
        &self.run.recipe
    }

    /// Its data, as tokens.
    pub fn data(&self) -> &Arc<Dataset> {
        &self.data
    }

    /// Its model, before any training and before the weights of another run.
    pub fn model(&self) -> &Model {
        &self.model
    }

    /// The same with another schedule.
    pub fn with_schedule(mut self, train: TrainConfig) -> Result<Self> {
        train.check()?;
        self.run.recipe.train = train;
        Ok(self)
    }

    /// Writes the run's folder.
    pub fn create(self) -> Result<Training> {
        let Self { run, splits, texts, data, model, overwrites } = self;
        let folder = &run.folder;
        require_vacant(folder, overwrites)?;
        // The new splits are written first, since their images may lie in the run that is being replaced.
        let draft = fs::create_dir_all(folder).and_then(|()| tempfile::tempdir_in(folder)).map_err(|cause| {
            Error::Input(format!("cannot make the folder {}: {cause}; choose another --out", folder.display()))
        })?;
        splits.save(&draft.path().join(SPLITS))?;
        let from = run.recipe.start.run();
        let part = matches!(run.recipe.start, Start::Backbone(_)).then_some("backbone");
        from.map(|from| tacit_train::start_from(from, part, &model, draft.path())).transpose()?;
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
        Ok(Training::new(run, data, model))
    }
}

/// The pretrained model, or else the tokenizer that a model from scratch gets.
fn new_base(recipe: &mut ResolvedRecipe, splits: &Splits, context: &Context) -> Result<Base> {
    if !recipe.pretrained.model.is_empty() {
        return Base::for_new_run(recipe, &context.hub);
    }
    if let Start::Backbone(from) = &recipe.start {
        return Base::of_run(from, recipe, &context.hub);
    }
    let registry = context.registry();
    let data = &recipe.data;
    let tokenizer = match (registry.build_task(recipe)?, registry.file_format(recipe).and_then(FileFormat::symbols)) {
        (Some(task), _) => TrainedTokenizer::for_task(&*task)?,
        (None, Some(symbols)) => TrainedTokenizer::for_characters(symbols)?,
        (None, None) => TrainedTokenizer::train(data.tokenizer, data.vocabulary, splits.examples(Split::Train))?,
    };
    Ok(Base::Scratch(tokenizer.into()))
}

/// Weights mean nothing with other tokens, another base, or another encoder's features.
fn require_same_start(run: &Run, from: &Path) -> Result<()> {
    let other = Run::open(from, &run.context)?;
    let shown = from.display();
    // Not every stored run has a copy of the generation config.
    let files = |run: &Run| -> Result<Vec<_>> {
        Ok(run.base.files()?.into_iter().filter(|(name, _)| !name.ends_with("generation_config.json")).collect())
    };
    require!(
        files(&other)? == files(run)? && other.recipe.pretrained.model == run.recipe.pretrained.model,
        "{shown} has another tokenizer or pretrained model; give the data and the --model that it was trained with"
    );
    // The shapes of the weights do not show these.
    let has = |key: &String| leaves(&table_of(&other.recipe)).iter().any(|leaf| leaf.0 == *key);
    let is_shape =
        |key: &String| (key.starts_with("model.") && !TRAINING_ONLY.contains(&key.as_str())) || key.ends_with(".heads");
    if let Some(key) = run.recipe.changes_from(&other.recipe).into_iter().find(|key| is_shape(key) && has(key)) {
        return Err(Error::Input(format!("{key} is not that of {shown}; set it as in its {RECIPE}")));
    }
    let theirs = &other.recipe.encoder;
    require!(
        theirs.model.is_empty() || theirs.revision == run.recipe.encoder.revision,
        "{shown} was trained on the features of {}; set encoder.model to that",
        theirs.model
    );
    Ok(())
}
