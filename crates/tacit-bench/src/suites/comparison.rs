//! Suites that train several recipes alike and put their results side by side.

use serde_json::{Value, json};
use tacit::Plan;
use tacit::internal::{FORMAT, Floor, Scored, mean, median, spread};
use tacit_core::{Result, require};

use super::differences::{self, Difference};
use super::file::{Published, Suite, Table};
use super::plot;
use crate::results::{Compared, Results};
use crate::runner::{Job, Runner};
use crate::side_by_side::Sharing;
use crate::table::{by_seed, cell, each, markdown, mean_of};
use crate::tuning::search::TRIAL;

/// A row of a table, with its run for each seed.
pub struct PlannedRow {
    pub label: String,
    pub recipe: String,
    pub set: Vec<String>,
    pub jobs: Vec<Job>,
}

impl PlannedRow {
    /// Each run's score on each test example, which may take an evaluation of it.
    pub fn scores(&self, runner: &Runner<'_>) -> Result<Vec<Vec<Scored>>> {
        self.jobs.iter().map(|job| runner.scores(job)).collect()
    }
}

pub fn run(suite: &Suite, runner: &Runner<'_>) -> Result<Results> {
    let mut tables = Vec::new();
    for table in suite.tables.iter().filter(|table| runner.options.wants(&table.title)) {
        let mut rows = Vec::new();
        for row in &table.rows {
            let label = row.label();
            let jobs = suite.jobs(table, row, runner).map_err(|error| error.at(format!("the row {label:?}")))?;
            rows.push(PlannedRow { label, recipe: row.recipe.clone(), set: table.settings(row), jobs });
        }
        tables.push((table, rows));
    }
    complete(&tables, runner)
}

pub fn complete(tables: &[(&Table, Vec<PlannedRow>)], runner: &Runner<'_>) -> Result<Results> {
    let mut jobs = Vec::<Job>::new();
    let planned = tables.iter().flat_map(|table| &table.1).flat_map(|row| &row.jobs);
    for job in planned.clone().filter(|job| job.trunk.is_some()) {
        require!(
            runner.context.registry().learns_from_rewards(&job.recipe.method)?,
            "{} has no stage of reinforcement learning to branch at; leave `branches` and `trunk` out",
            job.recipe.method
        );
    }
    for job in planned.flat_map(|job| job.trunk.as_deref().into_iter().chain([job])) {
        // Some file systems ignore case.
        match jobs.iter().find(|other| other.name.to_lowercase() == job.name.to_lowercase()) {
            Some(other) => {
                require!(other == job, "two rows would share the folder {}; give one another `label`", job.name);
            }
            None => jobs.push(job.clone()),
        }
    }
    let has_branches = jobs.iter().any(|job| job.trunk.is_some());
    if !runner.complete(jobs)? {
        return Ok(Results::interrupted());
    }

    let mut text = String::new();
    let mut all_rows = Vec::new();
    let mut references = Vec::new();
    let mut all_differences = Vec::new();
    for (number, (table, rows)) in (1..).zip(tables) {
        let differences = Difference::all(table, rows, runner)?;
        let floors = if table.floors { floors(&rows[0].jobs[0], runner)? } else { Vec::new() };
        let rows = rows.iter().map(|row| summary(table, row, runner)).collect::<Result<Vec<_>>>()?;
        let usual = ["Recipe", "Steps", "Accuracy, %", "By seed", "Training, s", "Parameters", "Latency, ms"];
        let of_solved = table.solved.iter().flat_map(|_| ["Solved", "Their median time, s"]);
        let columns = table.columns.iter().map(|column| column.0.as_str());
        let headings: Vec<_> = usual.into_iter().chain(of_solved).chain(columns).collect();
        let mut lines: Vec<_> = floors.iter().map(|floor| floor_cells(floor, headings.len())).collect();
        lines.extend(rows.iter().map(|row| cells(table, row)));
        text += &markdown(&table.title, &headings, &lines);
        text += &plot::write(table, &rows, number, runner.folder)?;
        text += &differences::table(&differences);
        all_differences.extend(differences);
        if !table.published.is_empty() {
            let line = |score: &Published| vec![score.label.clone(), score.accuracy.clone(), score.cost.clone()];
            let lines: Vec<_> = table.published.iter().map(line).collect();
            text += &markdown("As published", &["Method", "Accuracy, %", "Cost"], &lines);
        }
        if !floors.is_empty() || !table.published.is_empty() {
            let floors: Value = floors.iter().map(|floor| (floor.key, accuracy(floor))).collect();
            references.push(json!({"table": table.title, "floors": floors, "published": table.published}));
        }
        for (heading, key) in table.columns.iter().filter(|(_, key)| rows.iter().all(|row| row.by_seed(key).is_empty()))
        {
            log::warn!(
                "the column {heading:?} is empty, as no run reports {key:?}; see the keys in a run's result.json"
            );
        }
        all_rows.extend(rows);
    }
    if !text.is_empty() {
        text += "Accuracy is of whole generated answers on the test split, ± the standard deviation over seeds.\n";
        text += "Steps are of all stages, training includes validation, and latency is of one answer.\n";
        if let Some(seconds) = runner.options.seconds {
            text += &format!(
                "Each run has the steps that its first few said would take {seconds} s, without validation.\n"
            );
        }
        if has_branches {
            text += "A row that changes only reinforcement learning shares the earlier stages, and is timed without them.\n";
        }
        if runner.options.minutes.is_none() {
            text += "On a CPU each run has one thread.\n";
        }
    }
    let mut stored = json!({"format": FORMAT, "results": all_rows});
    if !references.is_empty() {
        stored["references"] = references.into();
    }
    if !all_differences.is_empty() {
        stored["differences"] = json!(all_differences);
    }
    Ok(Results { rows: all_rows, ..Results::new(text, stored) })
}

/// What scores without training, on the test split of `job`.
fn floors(job: &Job, runner: &Runner<'_>) -> Result<Vec<Floor>> {
    runner.preview(TRIAL, &job.recipe, Sharing::fully(1, runner.context), Plan::floors)
}

fn accuracy(floor: &Floor) -> f64 {
    mean(&floor.scores.iter().filter_map(|score| score.right).collect::<Vec<_>>())
}

fn floor_cells(floor: &Floor, columns: usize) -> Vec<String> {
    let mut cells = vec![format!("Floor: {}", floor.name), String::new(), cell(&[accuracy(floor)], 100.0, 1, false)];
    cells.resize(columns, String::new());
    cells
}

fn summary(table: &Table, row: &PlannedRow, runner: &Runner<'_>) -> Result<Compared> {
    let runs = runner.figures(&row.jobs)?;
    let recipe = &row.jobs[0].recipe;
    Ok(Compared {
        table: table.title.clone(),
        label: row.label.clone(),
        recipe: row.recipe.clone(),
        method: recipe.method.clone(),
        task: recipe.task.clone(),
        set: row.set.clone(),
        folders: row.jobs.iter().map(|job| job.name.clone()).collect(),
        steps: mean_of(&runs, "step").unwrap_or_default().round() as u64,
        accuracy: mean_of(&runs, "accuracy"),
        spread: spread(&each(&runs, "accuracy")),
        accuracies: each(&runs, "accuracy"),
        seeds: row.jobs.iter().map(|job| job.recipe.seed).collect(),
        examples: runs[0]["examples"].as_u64().unwrap_or_default(),
        seconds: mean_of(&runs, "seconds").unwrap_or_default(),
        threads: runner.result(&row.jobs[0])?.threads,
        parameters: runs[0]["parameters"].as_u64().unwrap_or_default(),
        latency_ms: mean_of(&runs, "latency_ms"),
        difference: None,
        interval: None,
        converged: runs.iter().all(|run| run["converged"] == true),
        runs,
    })
}

fn cells(table: &Table, row: &Compared) -> Vec<String> {
    let mut cells = vec![
        row.label.clone(),
        row.steps.to_string(),
        cell(&row.accuracies, 100.0, 1, true),
        by_seed(&row.accuracies),
        format!("{:.0}", row.seconds),
        row.parameters.to_string(),
        cell(row.latency_ms.as_slice(), 1.0, 2, false),
    ];
    cells.extend(table.solved.into_iter().flat_map(|accuracy| solved_cells(&row.runs, accuracy)));
    cells.extend(table.columns.iter().map(|(heading, key)| match row.by_seed(key) {
        shares if heading.ends_with('%') => cell(&shares, 100.0, 1, table.spreads),
        values => cell(&values, 1.0, 3, table.spreads),
    }));
    cells
}

/// How many of the runs have reached `accuracy`, and the median training time of those.
fn solved_cells(runs: &[Value], accuracy: f64) -> [String; 2] {
    let solved: Vec<_> = runs.iter().filter(|run| run["accuracy"].as_f64() >= Some(accuracy)).cloned().collect();
    let time = if solved.is_empty() { String::new() } else { format!("{:.0}", median(&each(&solved, "seconds"))) };
    [format!("{} of {}", solved.len(), runs.len()), time]
}

#[test]
fn only_solved_runs_count_toward_the_median_time() {
    let runs = [(0.95, 30), (0.5, 200), (1.0, 10), (0.99, 14), (0.94, 200)];
    let runs = runs.map(|(accuracy, seconds)| json!({"accuracy": accuracy, "seconds": seconds}));
    assert_eq!(solved_cells(&runs, 0.95), ["3 of 5", "14"]);
    assert_eq!(solved_cells(&runs[..2], 0.99), ["0 of 2", ""]);
}
