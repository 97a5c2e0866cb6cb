//! Suites that train several recipes alike and put their results side by side.

use std::path::Path;

use serde::Deserialize;
use serde_json::json;
use tacit_core::{Error, Example, Result, require};
use tacit_data::Split;

use super::budget::Budget;
use super::runner::{FIRST_SEED, Job, Runner, interrupted};
use super::table::{by_seed, cell, markdown, mean, spread};
use crate::arguments::Bench;
use crate::console::Answer;
use crate::recipe::{Draft, FORMAT, built_in};
use crate::registry;
use crate::source::{splits_of, task_of};

pub const SUITES: &[(&str, &str)] = &[
    ("default", include_str!("../../suites/default.toml")),
    ("compose", include_str!("../../suites/compose.toml")),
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
        let name = [&[self.label()], &table.set[..]].concat().join(" ").replace([' ', '='], "-");
        let length = arguments
            .seconds
            .map_or(format!("{}-steps", arguments.length.steps.unwrap_or(steps)), |all| format!("{all}-seconds"));
        let own = [&[format!("train.steps={steps}")][..], &table.set, &self.set].concat();
        let job = |count: u64| {
            let name = format!("{name}-{length}");
            let draft = built_in(&self.recipe)?.draft();
            let job = Job::new(&name, draft, &own, first.saturating_add(count), arguments)?;
            Ok(Job { trunk: trunks.get(count as usize).cloned().map(Box::new), ..job })
        };
        (0..self.seeds.unwrap_or(1)).map(job).collect()
    }
}

/// A table with each row's label and runs.
type Planned = (Table, Vec<(String, Vec<Job>)>);

pub fn run(suite: &str, arguments: &Bench, folder: &Path) -> Result<Answer> {
    let mut tables = toml::from_str::<Suite>(suite).expect("a suite is valid").tables;
    tables.retain(|table| arguments.wants(&table.title));
    let plan = |table: Table| {
        let rows =
            table.rows.iter().map(|row| Ok((row.label(), row.jobs(&table, arguments)?))).collect::<Result<_>>()?;
        Ok((table, rows))
    };
    complete(&tables.into_iter().map(plan).collect::<Result<Vec<_>>>()?, arguments, folder)
}

/// The suite `compare`: the chosen methods and next-token training, with the same updates or the same time.
pub fn compare(arguments: &Bench, folder: &Path) -> Result<Answer> {
    let subject = arguments.data.as_ref().or(arguments.task.as_ref());
    let subject =
        subject.ok_or_else(|| Error::Input("there is nothing to compare on; give --data or --task".into()))?;
    require!(!arguments.methods.is_empty(), "there is nothing to compare; give --methods, such as mutor,lookahead");
    let mut rows = Vec::<(String, Vec<Job>)>::new();
    let first = arguments.settings.seed.unwrap_or(FIRST_SEED);
    // Another comparison keeps this one's runs.
    let last = |path: &String| Path::new(path).file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let length = arguments
        .seconds
        .map(|all| format!("{all}-seconds"))
        .or(arguments.length.steps.map(|all| format!("{all}-steps")));
    let setting = [subject].into_iter().chain(&arguments.model).map(last).chain(length).collect::<Vec<_>>().join("-");
    let mut columns = Vec::new();
    for method in ["ntp"].into_iter().chain(arguments.methods.iter().map(|method| method.trim())) {
        if rows.iter().any(|row| row.0 == method) {
            continue;
        }
        registry::method(method)?;
        let job = |count: u64| {
            let draft = Draft::new(method, arguments.task.as_deref().unwrap_or_default());
            let job = Job::new(&format!("{method}-{setting}"), draft, &[], first.saturating_add(count), arguments)?;
            let steps = rows.first().map_or(&job, |plain| &plain.1[0]).recipe.train.steps;
            Ok(Job { budget: arguments.seconds.map_or(Budget::Steps(steps), Budget::Seconds), ..job })
        };
        let jobs = (0..arguments.seeds).map(job).collect::<Result<Vec<_>>>()?;
        // A method that cannot learn from this data should say so before the others have trained.
        let mut recipe = jobs[0].recipe.clone();
        let task = task_of(&recipe)?;
        let splits = splits_of(&mut recipe, task.as_deref())?;
        (registry::method(method)?.admit)(&recipe, &splits)?;
        // Where there are answers, a perplexity covers the written steps for some methods and not for others.
        if rows.is_empty() && task.is_none() && splits.examples(Split::Train).all(Example::is_text) {
            columns.push(("Perplexity".into(), "perplexity".into()));
        }
        rows.push((method.into(), jobs));
    }
    let title = format!("On {subject}");
    let table = Table { title, first_seed: first, set: Vec::new(), columns, spreads: true, rows: Vec::new() };
    complete(&[(table, rows)], arguments, folder)
}

fn complete(tables: &[Planned], arguments: &Bench, folder: &Path) -> Result<Answer> {
    let runner = Runner::new(arguments, folder)?;
    let mut jobs = Vec::<Job>::new();
    for job in tables.iter().flat_map(|table| &table.1).flat_map(|row| &row.1) {
        let new: Vec<_> =
            job.trunk.as_deref().into_iter().chain([job]).filter(|job| !jobs.contains(job)).cloned().collect();
        jobs.extend(new);
    }
    let has_branches = jobs.iter().any(|job| job.trunk.is_some());
    if !runner.complete(jobs)? {
        return Ok(interrupted());
    }

    let mut text = String::new();
    let mut results = Vec::new();
    for (table, rows) in tables {
        let mut lines = Vec::new();
        for (index, (label, jobs)) in rows.iter().enumerate() {
            let row = table.rows.get(index);
            let runs = jobs.iter().map(|job| runner.result(job)).collect::<Result<Vec<_>>>()?;
            let each = |key: &str| runs.iter().filter_map(|run| run.figures[key].as_f64()).collect::<Vec<_>>();
            let accuracies = each("accuracy");
            let seconds = mean(&each("seconds"));
            let latency = mean(&each("latency_ms"));
            let recipe = &jobs[0].recipe;
            let parameters = &runs[0].figures["parameters"];
            let steps = mean(&each("step")).round() as u64;
            let extras = table.columns.iter().map(|(heading, key)| match each(key) {
                shares if heading.ends_with('%') => cell(&shares, 100.0, 1, table.spreads),
                values => cell(&values, 1.0, 3, table.spreads),
            });
            let accuracy = cell(&accuracies, 100.0, 1, true);
            let costs = [format!("{seconds:.0}"), parameters.to_string(), format!("{latency:.2}")];
            lines.push(
                [label.clone(), steps.to_string(), accuracy, by_seed(&accuracies)]
                    .into_iter()
                    .chain(costs)
                    .chain(extras)
                    .collect(),
            );
            results.push(json!({
                "table": table.title, "label": label, "recipe": row.map_or(label, |row| &row.recipe), "method": recipe.method,
                "task": recipe.task, "set": ([&table.set[..], row.map_or(&[], |row| &row.set)].concat()),
                "folders": jobs.iter().map(|job| &job.name).collect::<Vec<_>>(),
                "steps": steps, "accuracy": mean(&accuracies), "spread": spread(&accuracies),
                "accuracies": accuracies,
                "seeds": jobs.iter().map(|job| job.recipe.seed).collect::<Vec<_>>(),
                "examples": runs[0].figures["examples"],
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
        if let Some(seconds) = arguments.seconds {
            text += &format!(
                "Each run has the steps that its first few said would take {seconds} s, without validation.\n"
            );
        }
        if has_branches {
            text += "A row that changes only reinforcement learning shares the earlier stages, and is timed without them.\n";
        }
        text += "On a CPU each run has one thread.\n";
    }
    Ok(Answer { text, json: json!({"format": FORMAT, "results": results}) })
}
