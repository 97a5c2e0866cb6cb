//! Trains the runs of a suite side by side, and remembers those that have finished.

use std::path::Path;
use std::sync::Once;

use serde_json::{Value, json};
use tacit::internal::{Record, Scored};
use tacit::{Context, Plan, Recipe, ResolvedRecipe, Run};
use tacit_core::{Error, Result, require};

use crate::budget::Budget;
use crate::description::is_same_job;
use crate::options::Options;
use crate::side_by_side::Sharing;

/// Recipes were tuned on lower seeds.
pub const FIRST_SEED: u64 = 11;
/// Names the rules that choose settings from a file. A verdict must not mix runs from before and after they change.
const RULES: &str = " by rules 1";
const SCORES: &str = "by_example";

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
    pub folder: &'a Path,
    /// Whether its runs are for a verdict. Each then keeps its score on every test example.
    pub is_judged: bool,
    /// Adds to a trained run's figures, on the thread that trained it.
    pub after: fn(&Run, &mut Value) -> Result<()>,
}

impl<'a> Runner<'a> {
    pub fn new(options: &'a Options, context: &'a Context, folder: &'a Path) -> Self {
        Self { options, context, folder, is_judged: false, after: |_, _| Ok(()) }
    }

    /// `recipe` with `own` assignments and then those of the options.
    pub fn job(&self, name: &str, recipe: Recipe, own: &[String], seed: u64) -> Result<Job> {
        Ok(Job {
            name: format!("{name}-seed-{seed}"),
            recipe: self.recipe(recipe, own).set("seed", seed).resolve(self.context.registry())?,
            trunk: None,
            budget: self.options.seconds.map_or(Budget::Recipe, Budget::Seconds),
        })
    }

    pub fn recipe(&self, mut recipe: Recipe, own: &[String]) -> Recipe {
        let options = self.options;
        // A setting of one of the compared methods is for the runs that have that method.
        let is_part = |method: &str, section: &str| method.split('+').any(|part| part.trim() == section);
        let mut given = options.assignments_with_length();
        given.retain(|assignment| {
            let section = assignment.split('.').next().unwrap_or_default();
            is_part(recipe.method(), section) || !(self.is_judged && self.is_of_a_method(assignment))
        });
        recipe = recipe.set_all(own).set_all(options.schedule().for_all_stages()).set_all(given);
        recipe = options.data.iter().fold(recipe, Recipe::with_data);
        options.model.iter().fold(recipe, Recipe::with_model)
    }

    /// Whether `assignment` is to a key in some method's own section.
    pub fn is_of_a_method(&self, assignment: &str) -> bool {
        let section = assignment.split_once('.').map(|parts| parts.0);
        self.context.registry().methods().any(|method| Some(method) == section)
    }

    /// A method on the options' task or file.
    pub fn method(&self, method: &str) -> Recipe {
        let options = self.options;
        let recipe = Recipe::new(method).with_task(options.task.as_deref().unwrap_or_default());
        // Reinforcement learning is evaluated by sampling, which would count against it beside a greedy baseline.
        let is_sampled = self.context.registry().learns_from_rewards(method).unwrap_or(false);
        let is_greedy = options.task.is_none() && options.set.iter().all(|set| !set.contains("samples="));
        if self.is_judged && is_sampled && is_greedy { recipe.set("eval.temperature", 0.0) } else { recipe }
    }

    /// A plan that is only looked at, made with the threads of a run of this name.
    pub fn preview<T: Send>(
        &self,
        name: &str,
        recipe: &ResolvedRecipe,
        sharing: Sharing,
        look: impl FnOnce(&Plan) -> Result<T> + Send,
    ) -> Result<T> {
        let context = self.context.clone().side_by_side(sharing.at_once);
        // A plan removes the folder that it has made, but not one that a killed plan has left.
        let folder = self.folder.join(".preview");
        tacit_core::storage::remove(&folder)?;
        sharing.install(name, || look(&Plan::new(recipe, folder, context)?))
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
        self.train_all(trunks, count)?;
        self.train_all(branches, count)?;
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
        let of_job = |job| {
            let mut figures = self.result(job)?.figures;
            figures.as_object_mut().map(|figures| figures.shift_remove(SCORES));
            Ok(figures)
        };
        jobs.iter().map(of_job).collect()
    }

    /// A finished job's score on each test example. One that did not keep them is evaluated again.
    pub fn scores(&self, job: &Job) -> Result<Vec<Scored>> {
        match serde_json::from_value(self.result(job)?.figures[SCORES].take()) {
            Ok(scores) => Ok(scores),
            Err(_) => self.open(job, &[])?.by_example(),
        }
    }

    pub fn open(&self, job: &Job, assignments: &[String]) -> Result<Run> {
        Run::open_with(self.folder.join(&job.name), assignments, self.context)
    }

    pub fn description(&self, job: &Job) -> String {
        let data = &job.recipe.data;
        let device = &self.options.device;
        let inputs = [&data.file, &data.validation_file, &data.test_file].into_iter().chain(&self.options.model);
        let stamps: Vec<_> = inputs.map(|input| stamp(Path::new(input))).collect();
        let rules = if self.is_judged && job.recipe.task.is_empty() { RULES } else { "" };
        format!("{:?} on {device} from {stamps:x?}{rules}\n{}", job.budget, job.recipe.to_toml())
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
        if !matches!(job.budget, Budget::Seconds(_) | Budget::Clock(_)) {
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
        if let Some(test) = result.test.filter(|test| self.is_judged && !test.by_example.is_empty()) {
            figures[SCORES] = json!(test.by_example);
        }
        if figures["interrupted"] != true {
            (self.after)(&self.open(job, &[])?, &mut figures)?;
        }
        if figures["interrupted"] == true { Ok(()) } else { Record::write(&folder, self.description(job), &figures) }
    }

    fn train_all(&self, mut jobs: Vec<Job>, all: usize) -> Result<()> {
        // The longest go first, so that no core waits at the end.
        jobs.sort_by_key(|job| job.recipe.train.steps + job.recipe.train.stage_steps.iter().sum::<u64>());
        let sharing = match jobs.iter().any(|job| matches!(job.budget, Budget::Clock(_))) {
            true => Sharing::fully(all, self.context),
            false => Sharing::thinly(jobs.len(), self.context),
        };
        let has_data = Once::new();
        let named = jobs.into_iter().map(|job| (job.name.clone(), job)).collect();
        sharing.each(named, self.context, |job| self.train(job, sharing.at_once, &has_data))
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
