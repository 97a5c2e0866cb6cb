//! What a suite gives back.

use std::path::PathBuf;

use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use crate::verdict::Verdict;

/// A suite's results. They serialise to what `tacit bench --json` prints.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Results {
    /// Its tables, as Markdown.
    pub markdown: String,
    /// For a suite that compares recipes, the rows of all its tables.
    pub rows: Vec<Compared>,
    /// For `compare`, its conclusion.
    pub verdict: Option<Verdict>,
    /// For `compare`, the highest score that takes no training.
    pub floor: Option<f64>,
    /// The web page that was written.
    pub report: Option<PathBuf>,
    /// Whether it was told to stop. The same call then goes on from the runs that have finished.
    pub interrupted: bool,
    /// The contents of `results.json`, whose keys differ by suite.
    pub(crate) stored: Value,
}

impl Results {
    pub(crate) fn new(markdown: String, stored: Value) -> Self {
        Self { markdown, rows: Vec::new(), verdict: None, floor: None, report: None, interrupted: false, stored }
    }

    pub(crate) fn interrupted() -> Self {
        Self { interrupted: true, ..Self::new(String::new(), json!({"interrupted": true})) }
    }
}

impl Serialize for Results {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut all = self.stored.clone();
        if let Some(report) = &self.report {
            all["report"] = report.display().to_string().into();
        }
        all.serialize(serializer)
    }
}

/// One recipe's results over its seeds.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Compared {
    /// The title of its table.
    pub table: String,
    /// Its name in that table.
    pub label: String,
    /// Its recipe's name or file.
    pub recipe: String,
    /// Its method.
    pub method: String,
    /// Its task; empty on a file.
    pub task: String,
    /// The settings that the suite changed.
    pub set: Vec<String>,
    /// Each seed's run, as a name in the suite's folder.
    pub folders: Vec<String>,
    /// The mean number of updates, in all stages.
    pub steps: u64,
    /// The mean accuracy on the test split; `None` without answers to judge.
    pub accuracy: Option<f64>,
    /// Its standard deviation over seeds; `None` for one seed.
    pub spread: Option<f64>,
    /// Each seed's accuracy.
    pub accuracies: Vec<f64>,
    /// The seeds.
    pub seeds: Vec<u64>,
    /// The size of the test split.
    pub examples: u64,
    /// The mean training time, with validation.
    pub seconds: f64,
    /// The threads of each run.
    pub threads: usize,
    /// The model's size.
    pub parameters: u64,
    /// The mean time of one answer; `None` for plain text.
    pub latency_ms: Option<f64>,
    /// For `compare`: its mean score less that of next-token training.
    pub difference: Option<f64>,
    /// The interval of that difference; `None` for next-token training itself, and for one seed.
    pub interval: Option<[f64; 2]>,
    /// Whether validation had levelled off in all of its runs.
    pub converged: bool,
    pub(crate) runs: Vec<Value>,
}

impl Compared {
    /// Any figure that training reports, such as `perplexity`, for each seed that has it.
    pub fn by_seed(&self, figure: &str) -> Vec<f64> {
        self.runs.iter().filter_map(|run| run[figure].as_f64()).collect()
    }
}
