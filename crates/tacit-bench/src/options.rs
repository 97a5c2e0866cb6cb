//! What a suite is asked to do.

use std::path::PathBuf;

use tacit_core::{Result, require, require_within};

/// How to run a suite. Each field is the flag of `tacit bench` with that name.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// The folder of the suite's runs and results; by default `runs/bench/SUITE`.
    pub out: Option<PathBuf>,
    /// Whether to train again what the suite has finished before.
    pub overwrite: bool,
    /// The methods to compare, or the one to time or tune. With none, `compare` takes those that suit the data.
    pub methods: Vec<String>,
    /// A file to learn from, or for `step` and `speed` to time a pretrained model on.
    pub data: Option<String>,
    /// For `compare` and `l2d`: a generated task, in place of `data`.
    pub task: Option<String>,
    /// A pretrained model to fine-tune.
    pub model: Option<String>,
    /// Only the tables whose title holds this text.
    pub only: String,
    /// How many seeds to train, where the suite does not say. Default 3.
    pub seeds: u64,
    /// Whether `seeds` holds for every row of a built-in suite too, as it does when the flag is given.
    pub seeds_for_every_row: bool,
    /// The first seed, in place of the suite's own.
    pub seed: Option<u64>,
    /// The training time of every run, in place of its steps.
    pub seconds: Option<f64>,
    /// For `compare`, the time of the whole call, which then tunes every method first; and for [`tune`](crate::tune).
    pub minutes: Option<f64>,
    /// The updates in each stage.
    pub steps: Option<u64>,
    /// The sequences in a forward pass.
    pub batch_size: Option<usize>,
    /// The steps between checkpoints.
    pub checkpoint_every: Option<u64>,
    /// Settings for every run, as `key=value`.
    pub set: Vec<String>,
    /// The device, which takes the place of the context's. Default `cpu`.
    pub device: String,
    /// For `speed`: a Python that has the peers' packages; by default a new virtual environment.
    pub python: Option<PathBuf>,
    /// For `speed` and `scaling`: the `tacit` command, which they start for each measurement. Default `tacit`.
    pub program: PathBuf,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            out: None,
            overwrite: false,
            methods: Vec::new(),
            data: None,
            task: None,
            model: None,
            only: String::new(),
            seeds: 3,
            seeds_for_every_row: false,
            seed: None,
            seconds: None,
            minutes: None,
            steps: None,
            batch_size: None,
            checkpoint_every: None,
            set: Vec::new(),
            device: "cpu".into(),
            python: None,
            program: "tacit".into(),
        }
    }
}

impl Options {
    /// Refuses options that `suite` would ignore.
    pub(crate) fn check(&self, suite: &str) -> Result<()> {
        let is_timing = ["step", "generate"].contains(&suite);
        let is_tiny = ["agreement", "traffic"].contains(&suite);
        let trains = !is_timing && !is_tiny && !["speed", "scaling", "sudoku"].contains(&suite);
        let is_own = ["compare", "tune"].contains(&suite);
        let flags = [
            ("--methods", !self.methods.is_empty(), is_own || is_timing || is_tiny || suite == "sudoku"),
            ("--task", self.task.is_some(), is_own || suite == "l2d"),
            ("--minutes", self.minutes.is_some(), is_own),
            ("--model", self.model.is_some(), trains || is_timing || suite == "speed"),
            ("--seconds", self.seconds.is_some(), trains),
        ];
        for (flag, is_given, applies) in flags {
            require!(
                !is_given || applies,
                "the suite {suite} takes no {flag}; leave it out, or use `tacit bench compare`"
            );
        }
        require_within!("--seconds", self.seconds.unwrap_or(1.0), 0.001..=1e8);
        require_within!("--minutes", self.minutes.unwrap_or(1.0), 0.01..=1e6);
        require!(
            self.minutes.is_none() || (self.seconds.is_none() && self.steps.is_none()),
            "--minutes decides how long each run is; leave --steps and --seconds out"
        );
        require_within!("--seeds", self.seeds, 1..=100);
        Ok(())
    }

    pub(crate) fn wants(&self, title: &str) -> bool {
        title.to_lowercase().contains(&self.only.to_lowercase())
    }

    /// `set` and the seed, and then `more`. Later ones win.
    pub(crate) fn assignments(&self, more: impl IntoIterator<Item = String>) -> Vec<String> {
        self.set.iter().cloned().chain(self.seed.map(|seed| format!("seed={seed}"))).chain(more).collect()
    }

    pub(crate) fn assignments_with_length(&self) -> Vec<String> {
        self.assignments(self.schedule().assignments())
    }

    pub(crate) fn schedule(&self) -> tacit::internal::Schedule {
        tacit::internal::Schedule {
            steps: self.steps,
            batch_size: self.batch_size,
            checkpoint_every: self.checkpoint_every,
        }
    }
}
