//! Suites that train several recipes alike and put their results side by side.

use std::path::Path;

use serde::Deserialize;
use serde_json::json;
use tacit_core::Result;

use super::runner::{Job, Runner, interrupted};
use super::table::{by_seed, cell, markdown, mean, spread};
use crate::arguments::Bench;
use crate::console::Answer;
use crate::recipe::{FORMAT, built_in};

pub const SUITES: &[(&str, &str)] = &[
    ("default", include_str!("../../suites/default.toml")),
    ("planning", include_str!("../../suites/planning.toml")),
    ("ablations", include_str!("../../suites/ablations.toml")),
    ("silent", include_str!("../../suites/silent.toml")),
    ("visual", include_str!("../../suites/visual.toml")),
    ("recursive", include_str!("../../suites/recursive.toml")),
    ("rl", include_str!("../../suites/rl.toml")),
    ("digits", include_str!("../../suites/digits.toml")),
];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Suite {
    tables: Vec<Table>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Table {
    title: String,
    first_seed: u64,
    /// Assignments for every row.
    #[serde(default)]
    set: Vec<String>,
    /// More columns: each one's heading, and the key of its figure. A heading that ends in % shows a share.
    #[serde(default)]
    columns: Vec<(String, String)>,
    /// Whether those columns show their spread over seeds.
    #[serde(default)]
    spreads: bool,
    rows: Vec<Row>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields)]
struct Row {
    recipe: String,
    /// Another recipe, whose number of steps in a stage this one takes.
    as_long_as: Option<String>,
    #[serde(default)]
    set: Vec<String>,
    seeds: Option<u64>,
    /// Whether `set` changes only reinforcement learning, which then starts from the plain recipe's earlier stages.
    #[serde(default)]
    branches: bool,
}

impl Row {
    fn label(&self) -> String {
        let changes =
            self.set.iter().map(|assignment| assignment.split_once('.').map_or(assignment.as_str(), |parts| parts.1));
        [self.recipe.as_str()].into_iter().chain(changes).collect::<Vec<_>>().join(" ")
    }

    fn jobs(&self, table: &Table, arguments: &Bench) -> Result<Vec<Job>> {
        let steps = built_in(self.as_long_as.as_ref().unwrap_or(&self.recipe))?.draft().resolve(&[])?.train.steps;
        let first = arguments.settings.seed.unwrap_or(table.first_seed);
        let plain = Self { set: Vec::new(), branches: false, ..self.clone() };
        let trunks = if self.branches { plain.jobs(table, arguments)? } else { Vec::new() };
        let job = |count: u64| {
            let flags = arguments.settings.with(arguments.length.assignments());
            let assignments = [
                &[format!("train.steps={steps}")][..],
                &table.set,
                &self.set,
                &arguments.length.for_all_stages(),
                &flags,
                &[format!("seed={}", first.saturating_add(count))],
            ]
            .concat();
            let draft =
                arguments.data.iter().fold(built_in(&self.recipe)?.draft(), |draft, file| draft.with_data(file));
            let recipe = draft.resolve(&assignments)?;
            Ok(Job {
                name: format!(
                    "{}-{}-steps-seed-{}",
                    [&[self.label()], &table.set[..]].concat().join(" ").replace([' ', '='], "-"),
                    recipe.train.steps,
                    recipe.seed
                ),
                recipe,
                trunk: trunks.get(count as usize).cloned().map(Box::new),
            })
        };
        (0..self.seeds.unwrap_or(1)).map(job).collect()
    }
}

pub fn run(suite: &str, arguments: &Bench, folder: &Path) -> Result<Answer> {
    let runner = Runner::new(arguments, folder)?;
    let mut tables = toml::from_str::<Suite>(suite).expect("a suite is valid").tables;
    tables.retain(|table| arguments.wants(&table.title));
    let mut jobs = Vec::new();
    for (table, row) in tables.iter().flat_map(|table| table.rows.iter().map(move |row| (table, row))) {
        for job in row.jobs(table, arguments)? {
            let new: Vec<_> =
                job.trunk.as_deref().into_iter().chain([&job]).filter(|job| !jobs.contains(*job)).cloned().collect();
            jobs.extend(new);
        }
    }
    if !runner.complete(jobs)? {
        return Ok(interrupted());
    }

    let (mut text, mut results) = (String::new(), Vec::new());
    for table in &tables {
        let mut lines = Vec::new();
        for row in &table.rows {
            let jobs = row.jobs(table, arguments)?;
            let runs = jobs.iter().map(|job| runner.result(job)).collect::<Result<Vec<_>>>()?;
            let each = |key: &str| runs.iter().filter_map(|run| run.figures[key].as_f64()).collect::<Vec<_>>();
            let (accuracies, seconds, latency) = (each("accuracy"), mean(&each("seconds")), mean(&each("latency_ms")));
            let (recipe, parameters) = (&jobs[0].recipe, &runs[0].figures["parameters"]);
            let steps = runs[0].figures["step"].as_u64().unwrap_or(recipe.train.steps);
            let extras = table.columns.iter().map(|(heading, key)| match each(key) {
                none if none.is_empty() => String::new(),
                shares if heading.ends_with('%') => cell(&shares, 100.0, 1, table.spreads),
                values => cell(&values, 1.0, 3, table.spreads),
            });
            let accuracy = cell(&accuracies, 100.0, 1, true);
            let costs = [format!("{seconds:.0}"), parameters.to_string(), format!("{latency:.2}")];
            lines.push(
                [row.label(), steps.to_string(), accuracy, by_seed(&accuracies)]
                    .into_iter()
                    .chain(costs)
                    .chain(extras)
                    .collect(),
            );
            results.push(json!({
                "table": table.title, "recipe": row.recipe, "method": recipe.method,
                "task": recipe.task, "set": ([&table.set[..], &row.set].concat()),
                "steps": steps, "accuracy": mean(&accuracies), "spread": spread(&accuracies),
                "accuracies": accuracies,
                "seeds": jobs.iter().map(|job| job.recipe.seed).collect::<Vec<_>>(),
                "examples": recipe.data.test_examples,
                "seconds": seconds, "threads": runs[0].threads, "parameters": parameters, "latency_ms": latency,
                "runs": runs.iter().map(|run| &run.figures).collect::<Vec<_>>(),
            }));
        }
        let usual = ["Recipe", "Steps", "Accuracy, %", "By seed", "Training, s", "Parameters", "Latency, ms"];
        let headings: Vec<_> = usual.into_iter().chain(table.columns.iter().map(|column| column.0.as_str())).collect();
        text += &markdown(&table.title, &headings, &lines);
    }
    if !text.is_empty() {
        text += "Accuracy is of whole generated answers on the test split, ± the standard deviation over seeds.\n";
        text += "Steps are of all stages, training includes validation, and latency is of one answer.\n";
        if tables.iter().flat_map(|table| &table.rows).any(|row| row.branches) {
            text += "A row that changes only reinforcement learning shares the earlier stages, and is timed without them.\n";
        }
        text += "On a CPU each run has one thread.\n";
    }
    Ok(Answer { text, json: json!({"format": FORMAT, "results": results}) })
}
