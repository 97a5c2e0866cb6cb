//! Trains the runs of a suite side by side, and remembers those that have finished.

use std::path::Path;
use std::sync::{Mutex, Once, PoisonError};

use serde_json::{Value, json};
use tacit::internal::Record;
use tacit::{Context, Plan, Recipe, ResolvedRecipe, Run};
use tacit_core::{Error, Result, require};

use crate::budget::Budget;
use crate::description::is_same_job;
use crate::options::Options;

/// Recipes were tuned on lower seeds.
pub const FIRST_SEED: u64 = 11;

/// One run of a suite.
#[derive(Clone, PartialEq)]
pub struct Job {
    pub name: String,
    pub recipe: ResolvedRecipe,
    /// The run that it branches from.
    pub trunk: Option<Box<Job>>,
    pub budget: Budget,
}

pub struct Runner<'a> {
    pub options: &'a Options,
    pub context: &'a Context,
    folder: &'a Path,
    /// Adds to a trained run's figures, on the thread that trained it.
    pub after: fn(&Run, &mut Value) -> Result<()>,
}

impl<'a> Runner<'a> {
    pub fn new(options: &'a Options, context: &'a Context, folder: &'a Path) -> Self {
        Self { options, context, folder, after: |_, _| Ok(()) }
    }

    /// `recipe` with `own` assignments and then those of the options.
    pub fn job(&self, name: &str, mut recipe: Recipe, own: &[String], seed: u64) -> Result<Job> {
        let options = self.options;
        // A setting of one of the compared methods is for the runs that have that method.
        let is_part = |method: &str, section: &str| method.split('+').any(|part| part.trim() == section);
        let mut given = options.assignments_with_length();
        given.retain(|assignment| {
            let section = assignment.split('.').next().unwrap_or_default();
            is_part(recipe.method(), section) || !options.methods.iter().any(|method| is_part(method, section))
        });
        recipe = recipe.set_all(own).set_all(options.schedule().for_all_stages()).set_all(given).set("seed", seed);
        recipe = options.data.iter().fold(recipe, Recipe::with_data);
        recipe = options.model.iter().fold(recipe, Recipe::with_model);
        Ok(Job {
            name: format!("{name}-seed-{seed}"),
            recipe: recipe.resolve(self.context.registry())?,
            trunk: None,
            budget: options.seconds.map_or(Budget::Recipe, Budget::Seconds),
        })
    }

    /// A built-in recipe, for each of the options' seeds.
    pub fn jobs(&self, name: &str) -> Result<Vec<Job>> {
        let first = self.options.seed.unwrap_or(FIRST_SEED);
        let recipe = self.context.registry().built_in(name)?.recipe;
        (0..self.options.seeds).map(|count| self.job(name, recipe.clone(), &[], first.saturating_add(count))).collect()
    }

    /// Trains those that have not finished before. Says whether all are done, and not interrupted.
    pub fn complete(&self, mut jobs: Vec<Job>) -> Result<bool> {
        let count = jobs.len();
        require!(
            jobs.iter().all(|job| job.trunk.is_none() || job.budget == Budget::Recipe),
            "this suite's runs share their first stages, and cannot be matched by time; leave --seconds out, or use --methods"
        );
        jobs.retain(|job| self.options.overwrite || self.finished(job).is_none());
        log::info!(
            "{} runs to train, and {} finished before (--overwrite trains those again)",
            jobs.len(),
            count - jobs.len()
        );
        let (trunks, branches) = jobs.into_iter().partition(|job| job.trunk.is_none());
        self.train_all(trunks)?;
        self.train_all(branches)?;
        if self.context.is_interrupted() {
            log::info!("the same command goes on from the runs that have finished");
        }
        Ok(!self.context.is_interrupted())
    }

    pub fn result(&self, job: &Job) -> Result<Record> {
        self.finished(job)
            .ok_or_else(|| Error::Failure(format!("the result of {} is gone; run the suite again", job.name)))
    }

    /// Each job's figures.
    pub fn figures(&self, jobs: &[Job]) -> Result<Vec<Value>> {
        jobs.iter().map(|job| Ok(self.result(job)?.figures)).collect()
    }

    pub fn open(&self, job: &Job, assignments: &[String]) -> Result<Run> {
        Run::open_with(self.folder.join(&job.name), assignments, self.context)
    }

    fn description(&self, job: &Job) -> String {
        let data = &job.recipe.data;
        let device = &self.options.device;
        let inputs = [&data.file, &data.validation_file, &data.test_file].into_iter().chain(&self.options.model);
        let stamps: Vec<_> = inputs.map(|input| stamp(Path::new(input))).collect();
        format!("{:?} on {device} from {stamps:x?}\n{}", job.budget, job.recipe.to_toml())
    }

    fn finished(&self, job: &Job) -> Option<Record> {
        let folder = self.folder.join(&job.name);
        let record = Record::read(&folder);
        let record = record.inspect_err(|error| log::warn!("{} is trained again, as {error}", job.name));
        let wanted = self.description(job);
        let stored = || Some(ResolvedRecipe::of_run(&folder, &[], self.context.registry()).ok()?.to_toml());
        record.ok().flatten().filter(|finished| is_same_job(&wanted, &finished.job, stored))
    }

    /// A run that was cut short starts again, since its time would otherwise be wrong.
    fn train(&self, job: &Job, at_once: usize, has_data: &Once) -> Result<()> {
        let folder = self.folder.join(&job.name);
        let context = self.context.clone().side_by_side(at_once);
        let create = || job.budget.fit(Plan::overwriting(&job.recipe, &folder, context.clone())?)?.create();
        // The others wait for the first run's tokens and features. But steps are timed as they will run, side by side.
        let mut first = None;
        if !matches!(job.budget, Budget::Seconds(_)) {
            has_data.call_once(|| first = Some(create()));
        }
        let training = first.unwrap_or_else(create)?;
        if let Some(trunk) = &job.trunk {
            tacit_train::branch(&self.folder.join(&trunk.name), &folder)?;
        }
        let mut result = training.train()?;
        // Runs share this process, so its memory says nothing of one.
        result.peak_memory_mb = None;
        result.estimated_memory_mb = None;
        let mut figures = json!(result);
        if figures["interrupted"] != true {
            (self.after)(&self.open(job, &[])?, &mut figures)?;
        }
        if figures["interrupted"] == true { Ok(()) } else { Record::write(&folder, self.description(job), &figures) }
    }

    /// Small models use cores best as one run on each, so a CPU trains several at once.
    fn train_all(&self, mut jobs: Vec<Job>) -> Result<()> {
        let cores = rayon::current_num_threads();
        let on_cpu = self.options.device == "cpu";
        // The longest go first, so that no core waits at the end.
        jobs.sort_by_key(|job| job.recipe.train.steps + job.recipe.train.stage_steps.iter().sum::<u64>());
        let at_once = if on_cpu { cores.min(jobs.len()) } else { 1 };
        let queue = Mutex::new(jobs);
        let has_data = Once::new();
        let next =
            || queue.lock().unwrap_or_else(PoisonError::into_inner).pop().filter(|_| !self.context.is_interrupted());
        let work = || {
            while let Some(job) = next() {
                let name = job.name.clone();
                let pool = rayon::ThreadPoolBuilder::new()
                    .num_threads(if on_cpu { 1 } else { cores })
                    .thread_name(move |_| name.clone())
                    .build();
                let trained = pool
                    .map_err(|cause| Error::Failure(format!("cannot start a thread: {cause}")))?
                    .install(|| self.train(&job, at_once, &has_data));
                trained
                    .map_err(|error| error.at(&job.name))
                    .inspect_err(|_| queue.lock().unwrap_or_else(PoisonError::into_inner).clear())?;
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..at_once).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .try_for_each(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    }
}

/// Changes when a file does, or one in a folder. A name that is no path has 0.
fn stamp(path: &Path) -> u64 {
    let Ok(about) = path.metadata() else { return 0 };
    // A link may lead back to its own folder.
    match path.read_dir() {
        Ok(entries) => {
            let paths =
                entries.flatten().map(|entry| entry.path()).filter(|path| !(path.is_symlink() && path.is_dir()));
            paths.fold(0, |all, path| all.wrapping_add(stamp(&path)))
        }
        Err(_) => tacit_core::stable_hash(format!("{path:?} {} {:?}", about.len(), about.modified().ok()).as_bytes()),
    }
}
