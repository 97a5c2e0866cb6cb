//! `tacit tune`: a search of a method's settings, on the validation split alone.

mod halving;
pub mod search;

use std::path::{Path, PathBuf};
use std::time::Instant;

use search::{Allowance, Search};
use serde::Serialize;
use tacit::{Context, Length};
use tacit_core::{Error, Result, require, storage};

use crate::command::train_command;
use crate::folder::SuiteFolder;
use crate::options::Options;
use crate::runner::Runner;
use crate::side_by_side::Sharing;
use crate::table::{cell, markdown};

/// The model is sized for a run of this part of the time, which is about what the last trials get.
const LAST_TRIALS: f64 = 1.0 / 3.0;

/// What tuning found. It serialises to what `tacit tune --json` prints.
#[derive(Clone, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Tuned {
    /// The file with the best settings; `None` if it was interrupted.
    #[serde(serialize_with = "shown")]
    pub recipe: Option<PathBuf>,
    /// The command that trains that.
    pub command: Option<String>,
    /// Every trial, the best first.
    pub trials: Vec<Trial>,
    /// Whether it was told to stop. The same call then goes on from the trials that have finished.
    pub interrupted: bool,
    /// The trials as a table.
    #[serde(skip)]
    pub markdown: String,
}

/// A path need not be UTF-8.
fn shown<S: serde::Serializer>(path: &Option<PathBuf>, serializer: S) -> Result<S::Ok, S::Error> {
    path.as_ref().map(|path| path.display().to_string()).serialize(serializer)
}

/// Some settings, and how they did in the last round that they reached.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Trial {
    /// What differs from the defaults, as `key=value`.
    pub set: Vec<String>,
    /// That round, from 1.
    pub round: usize,
    /// The time that it had there.
    pub seconds: f64,
    /// The updates that it took.
    pub steps: Option<u64>,
    /// On the validation split.
    pub accuracy: Option<f64>,
    /// The next-token loss there, or the method's own if it has none.
    pub loss: Option<f64>,
    /// Why it failed, if it did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
}

/// Searches the settings of the one method in `options.methods`, on `options.data` or `options.task`, for
/// `options.minutes`. It writes the best recipe into `options.out`, by default `runs/tune/METHOD`.
pub fn tune(options: &Options, context: impl Into<Context>) -> Result<Tuned> {
    let began = Instant::now();
    options.check("tune")?;
    let [method] = &options.methods[..] else {
        return Err(Error::Input("one method is tuned at once; give --method one".into()));
    };
    let minutes = options.minutes.ok_or_else(|| Error::Input("tuning needs a time; give --minutes".into()))?;
    require!(options.data.is_some() || options.task.is_some(), "there is nothing to tune on; give --data or --task");
    let context = context.into().with_device(&options.device)?;
    // Its name becomes that of a folder.
    context.registry().learns_from_rewards(method)?;
    let folder =
        SuiteFolder::take(&options.out.clone().unwrap_or_else(|| Path::new("runs/tune").join(method)), options)?;
    let runner = Runner::new(options, &context, folder.path());
    let later_runs = (LAST_TRIALS * 60.0 * minutes, Sharing::fully(2, &context));
    let mut search = Search::open(
        &runner,
        &options.methods,
        &Allowance { began, seconds: 60.0 * minutes, later_runs, insists: true },
    )?;
    if !search.complete()? {
        return Ok(Tuned { interrupted: true, ..Tuned::default() });
    }

    let trials = trials_of(&search, 0);
    if let Some(error) = &trials[0].error {
        return Err(Error::Failure(format!("every trial failed; with the defaults, {error}")));
    }
    let steps = trials[0].steps.unwrap_or(1);
    let recipe = runner.recipe(search.recipe(0, search.winner(0)), &[]).with_length(Length::Steps(steps));
    let text = runner.preview(search::TRIAL, &recipe.resolve(context.registry())?, later_runs.1, |plan| {
        Ok(plan.recipe().to_toml())
    })?;
    let path = folder.path().join("best.toml");
    storage::write(&path, text)?;
    let markdown = table(method, &trials);
    folder.store_tuning(&markdown, &trials)?;
    let command = Some(train_command(&path, &trials[0].set, &runner));
    Ok(Tuned { command, recipe: Some(path), trials, interrupted: false, markdown })
}

/// A method's trials: the winner, and then by the round that they reached and their loss.
pub fn trials_of(search: &Search<'_>, method: usize) -> Vec<Trial> {
    let state = &search.state;
    let trial = |(index, set): (usize, &Vec<String>)| {
        let own = state.attempts.iter().filter(|attempt| attempt.method == method && attempt.trial == index);
        let last = own.max_by_key(|attempt| attempt.round)?;
        let result = last.result.as_ref().ok();
        let trial = Trial {
            set: set.clone(),
            round: last.round + 1,
            seconds: state.rounds[last.round].seconds,
            steps: result.map(|result| result.steps),
            accuracy: result.and_then(|result| result.accuracy),
            loss: result.and_then(|result| result.loss),
            error: last.result.as_ref().err().cloned(),
        };
        Some((index != search.winner(method), trial))
    };
    let mut trials: Vec<_> = state.methods[method].candidates.iter().enumerate().filter_map(trial).collect();
    let loss = |trial: &Trial| trial.loss.unwrap_or(f64::INFINITY);
    trials.sort_by(|a, b| (a.0, b.1.round).cmp(&(b.0, a.1.round)).then(loss(&a.1).total_cmp(&loss(&b.1))));
    trials.into_iter().map(|trial| trial.1).collect()
}

/// Some changes, for a table.
pub fn changes(set: &[String]) -> String {
    if set.is_empty() { "the defaults".into() } else { set.join(" ") }
}

fn table(method: &str, trials: &[Trial]) -> String {
    let row = |trial: &Trial| {
        vec![
            changes(&trial.set),
            trial.round.to_string(),
            format!("{:.0}", trial.seconds),
            trial.steps.map_or("failed".into(), |steps| steps.to_string()),
            cell(trial.accuracy.as_slice(), 100.0, 1, false),
            cell(trial.loss.as_slice(), 1.0, 4, false),
        ]
    };
    let headings = ["What differed", "Round", "Seconds", "Steps", "Accuracy, %", "Loss"];
    markdown(&format!("Trials of {method}, the best first"), &headings, &trials.iter().map(row).collect::<Vec<_>>())
        + "Each is shown in the last round that it reached, on the validation split. The test split was not used.\n"
}
