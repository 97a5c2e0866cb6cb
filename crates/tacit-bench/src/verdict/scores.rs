//! The runs' scores on the test prompts that all of them share.

use std::collections::BTreeMap;

use serde::Serialize;
use tacit::internal::{Floor, Scored};

use super::interval::Side;

/// Below this accuracy, answers in prose are compared by their overlap.
const RARELY_EXACT: f64 = 0.05;

/// What methods are compared by. More is better.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Measure {
    Accuracy,
    RougeL,
    /// Of a token of plain text, in nats.
    LogLikelihood,
}

impl Measure {
    fn of(self, scored: &Scored) -> Option<f64> {
        match self {
            Self::Accuracy => scored.right,
            Self::RougeL => scored.overlap,
            Self::LogLikelihood => scored.likelihood,
        }
    }

    fn suited(runs: &[&Vec<Scored>]) -> Self {
        let has = |measure: Self| runs.iter().flat_map(|run| run.iter()).any(|scored| measure.of(scored).is_some());
        let is_rarely_right = |run: &&Vec<Scored>| {
            run.iter().filter_map(|scored| scored.right).sum::<f64>() < RARELY_EXACT * run.len() as f64
        };
        match (has(Self::LogLikelihood), has(Self::RougeL) && runs.iter().all(is_rarely_right)) {
            (true, _) => Self::LogLikelihood,
            (_, true) => Self::RougeL,
            _ => Self::Accuracy,
        }
    }

    /// The largest difference that is too small to matter.
    pub fn margin(self) -> f64 {
        if self == Self::Accuracy { 0.05 } else { 0.02 }
    }

    /// A score or a difference, as a number in a table.
    pub fn number(self, value: f64) -> String {
        // Adding 0 turns a negative zero into a plain one.
        match self {
            Self::LogLikelihood => format!("{:.3}", (1e3 * value).round() / 1e3 + 0.0),
            _ => format!("{:.1}", (1e3 * value).round() / 10.0 + 0.0),
        }
    }

    /// An interval's ends, as a cell of a table.
    pub fn range(self, interval: Option<[f64; 2]>) -> String {
        interval.map_or(String::new(), |ends| ends.map(|end| self.number(end)).join(" to "))
    }

    pub fn unit(self) -> &'static str {
        match self {
            Self::Accuracy => "points",
            Self::RougeL => "points of ROUGE-L",
            Self::LogLikelihood => "nats a token",
        }
    }

    /// A score in a sentence.
    pub fn score(self, value: f64) -> String {
        match self {
            Self::Accuracy => format!("{}%", self.number(value)),
            Self::RougeL => format!("a ROUGE-L of {}", self.number(value)),
            Self::LogLikelihood => format!("a loss of {}", self.number(-value)),
        }
    }
}

pub struct Scores {
    pub measure: Measure,
    /// The rows of each prompt.
    pub rows: Vec<f64>,
    /// For each method, `[seed][prompt]`; `None` if it shares no prompts with the baseline, which is the first.
    methods: Vec<Option<Vec<Vec<f64>>>>,
    /// The key, the name and the sums of each floor that has this measure.
    floors: Vec<(&'static str, &'static str, Vec<Vec<f64>>)>,
}

/// Each prompt's sum and rows.
type ByPrompt = BTreeMap<u64, (f64, f64)>;

impl Scores {
    /// From each method's runs.
    pub fn new(methods: &[Vec<Vec<Scored>>], floors: &[Floor]) -> Self {
        let measure = Measure::suited(&methods.iter().flatten().collect::<Vec<_>>());
        let by_prompt = |run: &Vec<Scored>| {
            let mut all = ByPrompt::new();
            for (prompt, score) in run.iter().filter_map(|scored| Some((scored.prompt, measure.of(scored)?))) {
                let (sum, rows) = all.entry(prompt).or_default();
                *sum += score;
                *rows += 1.0;
            }
            all
        };
        let methods: Vec<Vec<_>> = methods.iter().map(|runs| runs.iter().map(by_prompt).collect()).collect();
        let mut shared = methods[0][0].clone();
        let whole = shared.len();
        for run in methods.iter().flatten() {
            // A method may leave out a few rows that are too long for it. One with other windows of a text has none.
            if 2 * shared.keys().filter(|prompt| run.contains_key(prompt)).count() > whole {
                shared.retain(|prompt, _| run.contains_key(prompt));
            }
        }
        let sums = |run: &ByPrompt| -> Option<Vec<f64>> {
            let sum = |(prompt, (_, rows)): (&u64, &(f64, f64))| run.get(prompt).map(|(sum, own)| rows * sum / own);
            shared.iter().map(sum).collect::<Option<_>>().filter(|_| whole > 0)
        };
        let floor = |floor: &Floor| Some((floor.key, floor.name, vec![sums(&by_prompt(&floor.scores))?]));
        Self {
            measure,
            methods: methods.iter().map(|runs| runs.iter().map(sums).collect()).collect(),
            floors: floors.iter().filter_map(floor).collect(),
            rows: shared.values().map(|prompt| prompt.1).collect(),
        }
    }

    pub fn method(&self, index: usize) -> Option<Side<'_>> {
        Some(Side { sums: self.methods[index].as_ref()?, rows: &self.rows })
    }

    /// Each floor's key, name and scores.
    pub fn floors(&self) -> impl Iterator<Item = (&'static str, &'static str, Side<'_>)> {
        self.floors.iter().map(|(key, name, sums)| (*key, *name, Side { sums, rows: &self.rows }))
    }
}
