//! Training a run, from its start or from its latest checkpoint.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use serde::{Serialize, Serializer};
use serde_json::{Value, json};
use tacit_core::{Data, Error, Method, Result, require, storage};
use tacit_data_core::{Dataset, Splits};
use tacit_train::{Decay, Session, TrainConfig};

use super::base::{self, Base, Purpose};
use super::bundle::is_export;
use super::folder::{CHECKPOINTS, Owner, SPLITS};
use super::history::History;
use super::memory::{self, Margin};
use super::open::{FREE_KEYS, Run, first_fixed};
use super::record::Record;
use super::schedule::{Clock, Fitting};
use crate::context::Context;
use crate::devices::peak_memory_mb;
use crate::eval::metrics::Metrics;
use crate::model::Model;
use crate::recipe::length::Length;
use crate::recipe::resolved::{RECIPE, ResolvedRecipe};

/// A run whose folder is written, ready to train. Get one from [`Plan::create`](crate::Plan::create), or resume one.
pub struct Training {
    run: Run,
    data: Arc<Dataset>,
    model: Model,
    is_resumed: bool,
    /// `None` on the ranks that only read.
    owner: Option<Owner>,
    clock: Option<Clock>,
    estimated_memory_mb: Option<u64>,
    /// The text of the recipe that a resumed run has replaced.
    earlier_recipe: Option<Vec<u8>>,
}

/// How training ended. It serialises to what `tacit train --json` prints.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct TrainResult {
    /// The updates taken, in all stages.
    pub step: u64,
    /// The last update's training loss; `None` if none was taken.
    pub loss: Option<f64>,
    /// The step of the checkpoint that did best in validation.
    pub best_step: u64,
    /// That checkpoint on the test split. `None` if training was interrupted, and on all ranks but the first.
    pub test: Option<Metrics>,
    /// Whether it was told to stop. It has then saved a checkpoint to resume from.
    pub interrupted: bool,
    /// Whether validation had levelled off, so that more of the same training is unlikely to help.
    pub converged: bool,
    /// The model's size.
    pub parameters: usize,
    /// How long this call trained, with validation.
    pub seconds: f64,
    /// The run's folder.
    pub run: PathBuf,
    /// The most memory that the process has held, where the system tells.
    pub peak_memory_mb: Option<u64>,
    /// What that was expected to be; see [`Plan::estimated_memory_mb`](crate::Plan::estimated_memory_mb).
    pub estimated_memory_mb: Option<u64>,
}

impl Serialize for TrainResult {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut all = json!({"step": self.step, "loss": self.loss, "accuracy": null, "examples": 0});
        if self.interrupted {
            all["interrupted"] = true.into();
        }
        if let Value::Object(metrics) = json!(self.test) {
            for (name, value) in metrics {
                all[if name == "loss" { "test_loss" } else { &name }] = value;
            }
            all["best_step"] = self.best_step.into();
            all["converged"] = self.converged.into();
        }
        all["parameters"] = self.parameters.into();
        all["seconds"] = self.seconds.into();
        all["run"] = self.run.display().to_string().into();
        all["peak_memory_mb"] = self.peak_memory_mb.into();
        all["estimated_memory_mb"] = self.estimated_memory_mb.into();
        all.serialize(serializer)
    }
}

impl Training {
    pub(crate) fn new(
        run: Run,
        data: Arc<Dataset>,
        model: Model,
        owner: Owner,
        clock: Option<Clock>,
        estimate: Option<u64>,
    ) -> Self {
        Self {
            run,
            data,
            model,
            is_resumed: false,
            owner: Some(owner),
            clock,
            estimated_memory_mb: estimate,
            earlier_recipe: None,
        }
    }

    /// Opens a run to go on from its latest checkpoint. `assignments` may change how it trains and is evaluated.
    pub fn resume(folder: impl AsRef<Path>, assignments: &[String], context: impl Into<Context>) -> Result<Self> {
        Self::resumed(folder.as_ref(), assignments, None, context.into())
    }

    /// The same for some more minutes, or up to some epochs, in place of its steps.
    pub fn resume_for(
        folder: impl AsRef<Path>,
        assignments: &[String],
        length: Length,
        context: impl Into<Context>,
    ) -> Result<Self> {
        length.check()?;
        Self::resumed(folder.as_ref(), assignments, Some(length), context.into())
    }

    fn resumed(folder: &Path, assignments: &[String], length: Option<Length>, context: Context) -> Result<Self> {
        let began = Instant::now();
        require!(
            !is_export(folder)?,
            "{0} is an export, without data or the optimiser's state; start a new run from it with --from {0}",
            folder.display()
        );
        let owner = folder.is_dir().then(|| Owner::take(folder)).transpose()?;
        let taken = tacit_train::steps_taken(folder);
        let shortened = shortened(folder, assignments, taken.clone().unwrap_or_default(), &context);
        let (run, stored) = Run::read(folder, &[shortened, assignments.to_vec()].concat(), context)?;
        let taken = taken?;
        require!(
            run.may_run_program(assignments),
            "{} is judged by the program {:?}; if you trust that, use Context::allow_stored_reward_programs",
            folder.display(),
            run.recipe.reward.program
        );
        run.context.require_reward(&run.recipe.reward.function)?;
        let changes = run.recipe.changes_from(&stored);
        if let Some(key) = first_fixed(&changes, &[&FREE_KEYS[..], &["train."]].concat()) {
            return Err(Error::Input(format!(
                "{key} cannot change in a resumed run; leave it out, or start a new run"
            )));
        }
        run.context.team().check(&run.recipe.train)?;
        require_steps_left(taken, &run.recipe, &stored)?;
        for part in run.context.registry().parts(&run.recipe.method)? {
            (part.check_stages)(&run.recipe, true)?;
        }
        let data = run.dataset(&run.splits()?)?;
        let tokens = folder.join(SPLITS).join(Splits::TOKENS);
        if data.save_tokens(&tokens)? {
            log::warn!("{} was missing, stale or damaged, so the data was tokenised again", tokens.display());
        }
        memory::footprint::require_fit(&run, &data)?;
        let mut training = Self { owner, ..Self::reopened(run, data, taken.is_some())? };
        training.estimated_memory_mb =
            memory::fit(&mut training.run, &training.model, &training.data, Margin::RESUMED)?;
        let Self { run, model, data, .. } = &mut training;
        training.clock =
            Fitting { recipe: &mut run.recipe, model, data, taken: taken.unwrap_or_default() }.fit(length, began)?;
        let changes = training.run.recipe.changes_from(&stored);
        if !changes.is_empty() {
            log::info!("changed from here on: {}", changes.join(", "));
            let path = folder.join(RECIPE);
            training.earlier_recipe = Some(fs::read(&path).map_err(|cause| Error::reading(&path, cause))?);
            storage::write(&path, training.run.recipe.to_toml())?;
        }
        Ok(training)
    }

    /// For a job of several ranks: the first calls `open`, and the others join the run that it gives.
    ///
    /// With one rank this is `open()`.
    pub fn on_every_rank(context: &Context, open: impl FnOnce() -> Result<Self>) -> Result<Self> {
        let team = context.team();
        let opened = team.leads().then(open).transpose();
        let about = |own: &Self| (own.run.folder.as_os_str().to_owned(), own.clock.is_some());
        let own = opened.as_ref().map(|own| own.as_ref().map(about)).map_err(Clone::clone);
        let (folder, is_timed) = team.agree(own)?.remove(0).unwrap_or_default();
        let folder = PathBuf::from(folder);
        if let Some(training) = opened? {
            return Ok(training);
        }
        // These ranks write nothing.
        let unseen =
            |error: Error| error.at("a rank cannot open the run, which must be on a file system that all share");
        let (run, _) = Run::read(&folder, &[], context.clone()).map_err(unseen)?;
        run.vision.load_features(&folder);
        let data = run.dataset_with(&run.splits()?, run.text_encoder()?)?;
        let has_checkpoint = tacit_train::steps_taken(&folder)?.is_some();
        let training = Self::reopened(run, data, has_checkpoint)?;
        Ok(Self { clock: is_timed.then(|| Clock::of_follower(training.model.stages().len())), ..training })
    }

    fn reopened(mut run: Run, data: Arc<Dataset>, has_checkpoint: bool) -> Result<Self> {
        let purpose = if has_checkpoint { Purpose::Resume } else { Purpose::Start };
        if let (Base::Pretrained(_), Purpose::Start) = (&run.base, purpose) {
            run.base = Base::Pretrained(base::pinned(&run.recipe, &run.context.hub)?.into());
        }
        let model = run.new_model(purpose)?;
        // A session refuses what the trainer would.
        Session::new(model.clone(), data.clone(), &run.recipe.train, 0)?;
        Ok(Self {
            run,
            data,
            model,
            is_resumed: true,
            owner: None,
            clock: None,
            estimated_memory_mb: None,
            earlier_recipe: None,
        })
    }

    /// Trains, evaluates the best checkpoint on the test split, and stores the result in the folder.
    ///
    /// A resumed run that fails before it has saved anything keeps its recipe and its result.
    pub fn train(mut self) -> Result<TrainResult> {
        let Some(owner) = self.owner.take() else { return self.train_and_test(None, None) };
        let folder = owner.folder();
        let earlier_recipe = self.earlier_recipe.take();
        let earlier = Record::read(folder).inspect_err(|error| log::warn!("{error}")).ok().flatten();
        if let Some(Err(error)) = earlier.as_ref().map(|record| record.verify_metrics(folder)) {
            log::warn!("{error}; the run goes on, but its earlier curves may be wrong");
        }
        // The time that a run took before it was cut short is not known.
        let earlier_seconds = match self.is_resumed {
            true => earlier.and_then(|record| record.figures["seconds"].as_f64()),
            false => Some(0.0),
        };
        let checkpoints = checkpoint_times(folder);
        let was_finished = Record::set_aside(folder)?;
        let result = self.train_and_test(Some(&owner), earlier_seconds);
        if result.is_err() && checkpoint_times(folder) == checkpoints {
            let recipe = earlier_recipe.map_or(Ok(()), |text| storage::write(&folder.join(RECIPE), text));
            if let Err(error) = recipe.and_then(|()| if was_finished { Record::put_back(folder) } else { Ok(()) }) {
                log::warn!("{error}");
            }
        }
        result
    }

    fn train_and_test(self, owner: Option<&Owner>, earlier_seconds: Option<f64>) -> Result<TrainResult> {
        let Self { run, data, model, clock, estimated_memory_mb, .. } = self;
        let recipe = &run.recipe;
        let shown = run.folder.display();
        let leads = run.context.team().leads();

        let parameters = burn::module::Module::num_params(&model);
        log::info!("training {} with {parameters} parameters into {shown}", recipe.method);
        let mut trainer = run.context.trainer(recipe.train.clone(), recipe.seed, &run.folder);
        if !recipe.pretrained.model.is_empty() {
            trainer = trainer.with_base(format!("{}@{}", recipe.pretrained.model, recipe.pretrained.revision));
        }
        trainer = owner.into_iter().fold(trainer, |trainer, owner| trainer.under(owner.lock()));
        trainer = clock.iter().fold(trainer, |trainer, clock| trainer.until(clock.deadline(recipe, &run.folder, true)));
        let start = Instant::now();
        let outcome = trainer.fit(model, data.clone())?;
        let seconds = start.elapsed().as_secs_f64();
        if outcome.interrupted {
            log::info!("saved step {}; go on with `tacit train --resume` and the folder {shown}", outcome.step);
        }

        let is_tested = leads && !outcome.interrupted;
        let history = History::read(&run.folder, data.validation().len());
        let converged = history.has_converged();
        let is_rewarded = outcome.model.stages().last().is_some_and(|stage| stage.rewarded);
        if let Some([lowest, last]) = history.overfitting().filter(|_| is_tested && !is_rewarded) {
            log::warn!(
                "the model overfits: its validation loss rose from {:.3} at step {} to {:.3}, and the checkpoint of step \
                 {} is kept. Give it more examples, or raise train.weight_decay; --patience 5 saves the time",
                lowest.loss.unwrap_or_default(),
                lowest.step,
                last.loss.unwrap_or_default(),
                outcome.best_step
            );
        } else if is_tested && !converged {
            log::info!(
                "validation had not levelled off; `tacit train --resume` with more --minutes or --steps goes on"
            );
        }
        let result = TrainResult {
            converged,
            step: outcome.step,
            loss: outcome.loss,
            best_step: outcome.best_step,
            test: is_tested.then(|| run.measure(&outcome.model, &data, data.test())).transpose()?,
            interrupted: outcome.interrupted,
            parameters,
            seconds,
            run: run.folder.clone(),
            peak_memory_mb: peak_memory_mb(),
            estimated_memory_mb,
        };
        if is_tested {
            let mut figures = json!(result);
            figures["seconds"] = earlier_seconds.map(|earlier| earlier + seconds).into();
            Record::write(&run.folder, String::new(), &figures)?;
        }
        Ok(result)
    }
}

/// The name and the time of each checkpoint.
fn checkpoint_times(folder: &Path) -> BTreeSet<(OsString, Option<SystemTime>)> {
    let entries = fs::read_dir(folder.join(CHECKPOINTS)).into_iter().flatten().flatten();
    entries.map(|entry| (entry.file_name(), entry.metadata().and_then(|about| about.modified()).ok())).collect()
}

/// The assignments that let a `wsd` schedule fall from where it is when `assignments` change the steps, or give way to
/// another schedule.
fn shortened(folder: &Path, assignments: &[String], taken: Option<(usize, u64)>, context: &Context) -> Vec<String> {
    let train =
        |assignments: &[String]| Some(ResolvedRecipe::of_run(folder, assignments, context.registry()).ok()?.train);
    // A stored start may lie past the new end. What is wrong with a recipe is reported when it is read for the run.
    let default_share = format!("train.decay_share={}", TrainConfig::default().decay_share);
    let asked = train(&[&["train.decay_start=0".into(), default_share.clone()], assignments].concat());
    let (Some(stored), Some(asked)) = (train(&[]), asked) else { return Vec::new() };
    if asked.decay != Decay::Wsd {
        return vec!["train.decay_start=0".into(), default_share];
    }
    let Some((stage, taken)) = taken else { return Vec::new() };
    let start = if asked.steps == stored.steps {
        stored.decay_start
    } else if stage >= asked.stage_steps.len() {
        stored.cut_short(asked.steps, taken.min(asked.steps)).decay_start
    } else {
        0
    };
    vec![format!("train.decay_start={start}")]
}

/// Refuses a schedule that ends before the run's latest checkpoint, or changes a stage that it has passed.
fn require_steps_left(taken: Option<(usize, u64)>, recipe: &ResolvedRecipe, stored: &ResolvedRecipe) -> Result<()> {
    let Some((stage, taken)) = taken else { return Ok(()) };
    let train = &recipe.train;
    let steps = train.of_stage(stage).steps;
    let key = if stage < train.stage_steps.len() { "its item of train.stage_steps" } else { "train.steps" };
    require!(
        taken <= steps,
        "{key} is {steps}, and this stage has taken {taken}; give at least that many, as they count from its start"
    );
    require!(
        (0..stage).all(|stage| train.of_stage(stage).steps == stored.train.of_stage(stage).steps)
            || train.stage_steps == stored.train.stage_steps,
        "train.stage_steps cannot change for a stage that this run has passed; start a new run from it with --from"
    );
    Ok(())
}
