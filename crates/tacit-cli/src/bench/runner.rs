//! Trains the runs of a suite side by side, and remembers those that have finished.

use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tacit_core::{Error, Result};

use crate::arguments::Bench;
use crate::commands::train::train;
use crate::console::{self, Answer};
use crate::recipe::{FORMAT, Recipe, built_in};
use crate::run::Run;

/// Recipes were tuned on lower seeds.
const FIRST_SEED: u64 = 11;

pub fn interrupted() -> Answer {
    Answer { text: String::new(), json: json!({"interrupted": true}) }
}

/// One run of a suite.
#[derive(Clone, PartialEq)]
pub struct Job {
    pub name: String,
    pub recipe: Recipe,
    /// The run that it branches from.
    pub trunk: Option<Box<Job>>,
}

/// What a finished run leaves in its folder, so that the suite can go on without it.
#[derive(Serialize, Deserialize)]
pub struct Finished {
    format: i64,
    recipe: String,
    device: String,
    pub threads: usize,
    /// What `train` reported.
    #[serde(flatten)]
    pub figures: Value,
}

pub struct Runner<'a> {
    arguments: &'a Bench,
    folder: &'a Path,
    device: Device,
    /// Adds to a trained run's figures, on the thread that trained it.
    pub after: fn(&Run, &mut Value) -> Result<()>,
}

impl<'a> Runner<'a> {
    pub fn new(arguments: &'a Bench, folder: &'a Path) -> Result<Self> {
        Ok(Self { arguments, folder, device: crate::device::open(&arguments.hardware.device)?, after: |_, _| Ok(()) })
    }

    /// A built-in recipe with `own` assignments and then the flags', for each of `--seeds`.
    pub fn jobs(&self, name: &str, own: &[String]) -> Result<Vec<Job>> {
        let (arguments, first) = (self.arguments, self.arguments.settings.seed.unwrap_or(FIRST_SEED));
        let job = |seed: u64| {
            let flags = arguments.settings.with(arguments.length.assignments());
            let assignments = [own, &arguments.length.for_all_stages(), &flags, &[format!("seed={seed}")]].concat();
            let draft = arguments.data.iter().fold(built_in(name)?.draft(), |draft, file| draft.with_data(file));
            Ok(Job { name: format!("{name}-seed-{seed}"), recipe: draft.resolve(&assignments)?, trunk: None })
        };
        (0..arguments.seeds).map(|count| job(first.saturating_add(count))).collect()
    }

    /// Trains those that have not finished before. Says whether all are done, and not interrupted.
    pub fn complete(&self, mut jobs: Vec<Job>) -> Result<bool> {
        let count = jobs.len();
        jobs.retain(|job| self.arguments.overwrite || self.finished(job).is_none());
        log::info!(
            "{} runs to train, and {} finished before (--overwrite trains those again)",
            jobs.len(),
            count - jobs.len()
        );
        let (trunks, branches) = jobs.into_iter().partition(|job| job.trunk.is_none());
        self.train_all(trunks)?;
        self.train_all(branches)?;
        if console::was_interrupted() {
            log::info!("the same command goes on from the runs that have finished");
        }
        Ok(!console::was_interrupted())
    }

    pub fn result(&self, job: &Job) -> Result<Finished> {
        let lost = || Error::Failure(format!("{} is gone; run the suite again", self.result_path(job).display()));
        self.finished(job).ok_or_else(lost)
    }

    /// Each job's figures.
    pub fn figures(&self, jobs: &[Job]) -> Result<Vec<Value>> {
        jobs.iter().map(|job| Ok(self.result(job)?.figures)).collect()
    }

    pub fn open(&self, job: &Job, assignments: &[String]) -> Result<Run> {
        Run::open(&self.folder.join(&job.name), assignments, &self.device)
    }

    fn result_path(&self, job: &Job) -> PathBuf {
        self.folder.join(&job.name).join("result.json")
    }

    fn finished(&self, job: &Job) -> Option<Finished> {
        let finished: Finished = serde_json::from_slice(&std::fs::read(self.result_path(job)).ok()?).ok()?;
        (finished.recipe == job.recipe.to_toml() && finished.device == self.arguments.hardware.device)
            .then_some(finished)
    }

    /// A run that was cut short starts again, since its time would otherwise be wrong.
    fn train(&self, job: &Job) -> Result<()> {
        let ready = Run::create(job.recipe.clone(), &self.folder.join(&job.name), true, None, &self.device)?;
        let _ = std::fs::remove_file(self.result_path(job));
        if let Some(trunk) = &job.trunk {
            tacit_train::branch(&self.folder.join(&trunk.name), &ready.run.folder)?;
        }
        let mut figures = train(ready, Default::default())?;
        if figures["interrupted"] != true {
            (self.after)(&self.open(job, &[])?, &mut figures)?;
        }
        if figures["interrupted"] == true {
            return Ok(());
        }
        let finished = Finished {
            format: FORMAT,
            recipe: job.recipe.to_toml(),
            device: self.arguments.hardware.device.clone(),
            threads: rayon::current_num_threads(),
            figures,
        };
        tacit_train::write_atomically(&self.result_path(job), json!(finished).to_string())
    }

    /// Small models use cores best as one run on each, so a CPU trains several at once.
    fn train_all(&self, mut jobs: Vec<Job>) -> Result<()> {
        let (cores, on_cpu) = (rayon::current_num_threads(), self.arguments.hardware.device == "cpu");
        // The longest go first, so that no core waits at the end.
        jobs.sort_by_key(|job| job.recipe.train.steps + job.recipe.train.stage_steps.iter().sum::<u64>());
        let queue = Mutex::new(jobs);
        let next =
            || queue.lock().unwrap_or_else(PoisonError::into_inner).pop().filter(|_| !console::was_interrupted());
        let work = || {
            while let Some(job) = next() {
                let name = job.name.clone();
                let pool = rayon::ThreadPoolBuilder::new()
                    .num_threads(if on_cpu { 1 } else { cores })
                    .thread_name(move |_| name.clone())
                    .build();
                let trained = pool
                    .map_err(|cause| Error::Failure(format!("cannot start a thread: {cause}")))?
                    .install(|| self.train(&job));
                trained
                    .map_err(|error| error.at(&job.name))
                    .inspect_err(|_| queue.lock().unwrap_or_else(PoisonError::into_inner).clear())?;
            }
            Ok(())
        };
        std::thread::scope(|scope| {
            let workers: Vec<_> = (0..if on_cpu { cores } else { 1 }).map(|_| scope.spawn(work)).collect();
            workers
                .into_iter()
                .try_for_each(|worker| worker.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
        })
    }
}
