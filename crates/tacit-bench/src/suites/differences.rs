//! The differences between rows that a suite's file asks for, with their intervals.

use serde::Serialize;
use tacit_core::Result;

use super::comparison::PlannedRow;
use super::file::Table;
use crate::runner::Runner;
use crate::table::markdown;
use crate::verdict::{Measure, Scores};

/// One row's mean score less another's. Rows that share no test prompts have none.
#[derive(Serialize)]
pub struct Difference {
    table: String,
    label: String,
    against: String,
    measure: Measure,
    difference: Option<f64>,
    interval: Option<[f64; 2]>,
}

impl Difference {
    /// A row's intervals hold together.
    pub fn all(table: &Table, rows: &[PlannedRow], runner: &Runner<'_>) -> Result<Vec<Self>> {
        let mut all = Vec::new();
        for (asked, row) in table.rows.iter().zip(rows).filter(|(asked, _)| !asked.against.is_empty()) {
            let own = row.scores(runner)?;
            for other in rows.iter().filter(|other| asked.against.contains(&other.label)) {
                let scores = Scores::new(&[other.scores(runner)?, own.clone()], &[]);
                let sides = scores.method(1).zip(scores.method(0));
                all.push(Self {
                    table: table.title.clone(),
                    label: row.label.clone(),
                    against: other.label.clone(),
                    measure: scores.measure,
                    difference: sides.as_ref().map(|(own, other)| own.mean() - other.mean()),
                    interval: sides.and_then(|(own, other)| own.interval(&other, asked.against.len())),
                });
            }
        }
        Ok(all)
    }

    fn cells(&self) -> Vec<String> {
        let Self { label, against, measure, difference, interval, .. } = self;
        vec![
            label.clone(),
            against.clone(),
            difference.map_or(String::new(), |value| format!("{} {}", measure.number(value), measure.unit())),
            measure.range(*interval),
        ]
    }
}

/// Empty without any differences.
pub fn table(differences: &[Difference]) -> String {
    if differences.is_empty() {
        return String::new();
    }
    let rows: Vec<_> = differences.iter().map(Difference::cells).collect();
    markdown("Differences, over seeds and test prompts", &["Recipe", "Against", "Difference", "95% interval"], &rows)
}
