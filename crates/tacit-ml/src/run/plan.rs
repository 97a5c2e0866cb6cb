//! Everything about a new run that can be settled before a file is written.

use std::path::Path;
use std::sync::Arc;
use std::time::Instant;

use tacit_core::{Error, Example, Method, Result, require, storage};
use tacit_data_core::{Dataset, Scratch, Split, Splits, TrainedTokenizer};
use tacit_train::{Session, TrainConfig};

use super::base::{Base, Purpose};
use super::bundle::is_export;
use super::defaults;
use super::folder::{EMBEDDINGS, METRICS, Owner, SPLITS};
use super::forecast::{Forecast, Probe};
use super::memory::footprint::Footprint;
use super::memory::{self, Margin};
use super::open::Run;
use super::schedule::{Clock, Fitting};
use super::text_encoder;
use super::training::Training;
use super::vision::Vision;
use crate::Recipe;
use crate::context::Context;
use crate::data::sample::sampled;
use crate::data::summary::DataSummary;
use crate::hub::PretrainedText;
use crate::methods::entry::MethodEntry;
use crate::model::Model;
use crate::recipe::length::Length;
use crate::recipe::resolved::{RECIPE, ResolvedRecipe, Start};
use crate::recipe::tables::{leaves, table_of};
use crate::tasks::formats::FileFormat;

/// The model's keys that may differ from those of the run that it starts from.
const TRAINING_ONLY: [&str; 4] = ["model.dropout", "model.init_std", "model.context", "model.activation_checkpointing"];

/// A new run with its data read, its model built and every setting checked.
///
/// It holds the lock of its folder from the start, so no other run can take that. Nothing else is written until
/// [`Self::create`], and a plan that is dropped leaves nothing behind.
pub struct Plan {
    pub(super) run: Run,
    splits: Splits,
    texts: Option<Arc<PretrainedText>>,
    pub(super) data: Arc<Dataset>,
    pub(super) model: Model,
    pub(super) owner: Owner,
    pub(super) clock: Option<Clock>,
    /// The seconds that planning took.
    seconds: f64,
    estimated_memory_mb: Option<u64>,
}

impl Plan {
    /// Plans a run in `folder`, which must not hold one.
    pub fn new(recipe: &ResolvedRecipe, folder: impl AsRef<Path>, context: impl Into<Context>) -> Result<Self> {
        Self::make(recipe.clone(), Owner::take(folder.as_ref())?, false, context.into())
    }

    /// Plans a run that replaces the one in `folder`, if there is one.
    pub fn overwriting(recipe: &ResolvedRecipe, folder: impl AsRef<Path>, context: impl Into<Context>) -> Result<Self> {
        Self::make(recipe.clone(), Owner::take(folder.as_ref())?, true, context.into())
    }

    /// Plans a run in a new folder under `runs/`, named after the method and the data.
    pub fn in_new_folder(recipe: &ResolvedRecipe, context: impl Into<Context>) -> Result<Self> {
        Self::make(recipe.clone(), Owner::take_unused(&recipe.default_folder())?, false, context.into())
    }

    fn make(recipe: ResolvedRecipe, owner: Owner, overwrites: bool, context: Context) -> Result<Self> {
        let began = Instant::now();
        context.team().check(&recipe.train)?;
        context.require_reward(&recipe.reward.function)?;
        owner.require_vacant(overwrites)?;
        let folder = owner.folder();
        let parts = context.registry().parts(&recipe.method)?;
        let Prepared { mut run, splits, texts, data } = prepare(recipe, folder, &context, false)?;
        let timed_from = if context.is_comparing { Instant::now() } else { began };
        memory::footprint::require_fit(&run, &data)?;
        let model = run.new_model(Purpose::Start)?;
        if run.recipe.eval.max_tokens == 0 {
            run.recipe.eval.max_tokens = data.max_tokens();
        }
        // A session refuses what the trainer would.
        Session::new(model.clone(), data.clone(), &run.recipe.train, 0)?;
        let estimated_memory_mb = memory::fit(&mut run, &model, &data, Margin::NEW)?;
        if parts.iter().any(|part| part.is_recursive) || run.recipe.eval.guidance != 1.0 {
            // What these cannot generate from would otherwise show only after training.
            tacit_train::predict(&model, &[data.test()[0].prompt.clone()], &run.recipe.decoding(), 1)?;
        }
        if let Base::Pretrained(model) = &run.base {
            run.recipe.pretrained.revision = model.revision()?;
        }
        let length = run.recipe.undecided.length;
        let clock =
            Fitting { recipe: &mut run.recipe, model: &model, data: &data, taken: (0, 0) }.fit(length, timed_from)?;
        parts.iter().for_each(|part| warn_of_short_fine_tuning(part, &run.recipe, &model));
        let seconds = began.elapsed().as_secs_f64();
        Ok(Self { run, splits, texts, data, model, owner, clock, seconds, estimated_memory_mb })
    }

    /// What the run will take, by timing a few seconds of it. It trains a copy of the model, and writes nothing.
    pub fn forecast(&self) -> Result<Forecast> {
        let limit = self.recipe().undecided.length.and_then(Length::seconds);
        Probe { recipe: self.recipe(), model: &self.model, data: &self.data }.forecast(
            self.seconds,
            limit,
            self.estimated_memory_mb,
        )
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

    /// The most memory that training should take. It is measured on a CPU, in a program whose global allocator is
    /// `tacit_ops::allocator::Metered`. A batch that would not fit is then split in [`Self::recipe`].
    pub fn estimated_memory_mb(&self) -> Option<u64> {
        self.estimated_memory_mb
    }

    /// The same with another schedule.
    pub fn with_schedule(mut self, train: TrainConfig) -> Result<Self> {
        train.check()?;
        let old = std::mem::replace(&mut self.run.recipe.train, train);
        let new = &self.run.recipe.train;
        if old.batch_size != new.batch_size || old.stage_batch_sizes != new.stage_batch_sizes {
            self.estimated_memory_mb = memory::fit(&mut self.run, &self.model, &self.data, Margin::NEW)?;
        }
        Ok(self)
    }

    /// Writes the run's folder.
    pub fn create(self) -> Result<Training> {
        let Self { run, splits, texts, data, model, owner, clock, estimated_memory_mb, .. } = self;
        // The images and the first weights may come from the run that is being replaced.
        owner.install(|draft| {
            splits.save(&draft.join(SPLITS))?;
            data.save_tokens(&draft.join(SPLITS).join(Splits::TOKENS))?;
            let part = matches!(run.recipe.start, Start::Backbone(_)).then_some("backbone");
            run.recipe.start.run().map(|from| tacit_train::start_from(from, part, &model, draft)).transpose()?;
            texts.map(|texts| texts.save_features(&draft.join(EMBEDDINGS))).transpose()?;
            run.vision.save_features(draft)?;
            let files = run.base.files()?;
            files.iter().try_for_each(|(name, text)| storage::write(&draft.join(name), text))?;
            storage::write_manifest(draft, files.into_iter().map(|(name, _)| name))?;
            storage::write(&draft.join(METRICS), "")?;
            storage::write(&draft.join(RECIPE), run.recipe.to_toml())
        })?;
        run.context.note_run(run.data_name(), &run.folder);
        Ok(Training::new(run, data, model, owner, clock, estimated_memory_mb))
    }
}

/// All of a new run but its model.
struct Prepared {
    run: Run,
    splits: Splits,
    texts: Option<Arc<PretrainedText>>,
    data: Arc<Dataset>,
}

/// For a run that `is_hollow`, a vision-language model's weights are not fetched, and its images are zeros.
fn prepare(mut recipe: ResolvedRecipe, folder: &Path, context: &Context, is_hollow: bool) -> Result<Prepared> {
    let parts = context.registry().parts(&recipe.method)?;
    parts.iter().try_for_each(|part| (part.check_stages)(&recipe, recipe.start.run().is_some()))?;

    let scratch = context.scratch(folder);
    let splits = recipe.read_checked(context, &scratch)?;
    let mut seen = sampled(&splits).chain(splits.examples(Split::Validation));
    let has_images = seen.any(Example::has_image);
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
    let base = new_base(&mut recipe, &splits, context, &scratch)?;
    let vision = Vision::for_new_run(&mut recipe, &base, has_images, is_hollow, context)?;
    let texts = text_encoder::for_new_run(&mut recipe, folder, context)?;
    let mut run = Run::new(recipe, folder, base, vision, context.clone())?;
    if let Some(from) = run.recipe.start.run() {
        require_same_start(&run, from)?;
        match Splits::open(&from.join(SPLITS), &run.recipe.data) {
            Ok(theirs) => theirs.warn_of_overlap(splits.rows(Split::Validation).iter().chain(splits.rows(Split::Test))),
            Err(_) if is_export(from)? => {
                log::warn!("cannot tell whether the exported model learned these test examples, as it holds no data")
            }
            Err(error) => log::warn!("cannot tell whether the earlier run learned these test examples: {error}"),
        }
    }

    run.take_earlier_features(texts.as_deref());
    let share = || (!is_hollow).then(|| run.share_features(texts.as_deref()));
    share();
    let data = run.dataset_with(&splits, texts.clone())?;
    share();
    defaults::choose_training(&mut run.recipe, &DataSummary::of(&data)?, context)?;
    parts.iter().try_for_each(|part| (part.fit_to_data)(&mut run.recipe, &splits, &data))?;
    Ok(Prepared { run, splits, texts, data })
}

/// The memory that a recipe would take on each of this many GPUs. It needs none, and fetches only the small files of a
/// pretrained model.
pub fn footprint(recipe: &Recipe, gpus: usize, context: impl Into<Context>) -> Result<Footprint> {
    tacit_core::require_within!("--gpus", gpus, 1..=1 << 16);
    let context = context.into();
    let folder = tempfile::tempdir().map_err(|cause| Error::writing(&std::env::temp_dir(), cause))?;
    let Prepared { run, data, .. } = prepare(recipe.resolve(context.registry())?, folder.path(), &context, true)?;
    memory::footprint::estimate(&run, &data, gpus)
}

fn warn_of_short_fine_tuning(part: &MethodEntry, recipe: &ResolvedRecipe, model: &Model) {
    let steps: u64 = (0..model.stages().len()).map(|stage| recipe.train.of_stage(stage).steps).sum();
    if !recipe.pretrained.model.is_empty() && recipe.start.run().is_none() && steps < part.steps_on_pretrained {
        log::warn!(
            "{} gives the pretrained model inputs that it has never seen, and after {steps} steps its answers may be \
             worse than before; train for at least {} steps in all",
            part.name,
            part.steps_on_pretrained
        );
    }
}

/// The pretrained model, or else the tokenizer that a model from scratch gets.
fn new_base(recipe: &mut ResolvedRecipe, splits: &Splits, context: &Context, scratch: &Scratch) -> Result<Base> {
    if !recipe.pretrained.model.is_empty() {
        return Base::for_new_run(recipe, &context.hub);
    }
    if let Start::Backbone(from) = &recipe.start {
        return Base::of_run(from, recipe, &context.hub);
    }
    let registry = context.registry();
    if let (Start::Weights(from), true) = (recipe.start.clone(), recipe.is_on_own_data()) {
        let earlier = ResolvedRecipe::of_run(&from, &[], registry)?;
        defaults::choose_as_in(recipe, &earlier)?;
        if earlier.pretrained.model.is_empty() && earlier.data.tokenizer == recipe.data.tokenizer {
            let base = Base::of_run(&from, &earlier, &context.hub)?;
            defaults::warn_of_unknown_symbols(&*base.tokenizer(recipe)?, splits)?;
            return Ok(base);
        }
    }
    defaults::choose_tokenizer(recipe, splits)?;
    let tokenizer = match (registry.build_task(recipe)?, registry.file_format(recipe).and_then(FileFormat::symbols)) {
        (Some(task), _) => TrainedTokenizer::for_task(&*task)?,
        (None, Some(symbols)) => TrainedTokenizer::for_characters(symbols)?,
        (None, None) => TrainedTokenizer::train_on(&recipe.data, splits, scratch)?,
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
