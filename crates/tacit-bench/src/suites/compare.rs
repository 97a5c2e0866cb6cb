//! The suite `compare`: some methods beside next-token training on the user's own problem, and a verdict.

use std::path::Path;
use std::time::Instant;

use serde_json::{Value, json};
use tacit::internal::Floor;
use tacit::{BASELINE, Length};
use tacit_core::{Error, Result, require};

use super::comparison::{PlannedRow, complete};
use super::file::Table;
use super::judged::judge;
use crate::budget::Budget;
use crate::results::Results;
use crate::runner::{FIRST_SEED, Job, Runner};
use crate::side_by_side::Sharing;
use crate::tuning::search::{Allowance, Search, TRIAL};
use crate::tuning::trials_of;

/// The part of `--minutes` that goes to tuning.
const TUNING_SHARE: f64 = 0.4;
/// Methods beyond the first two that suit the data are taken while each final run keeps this many seconds.
const USEFUL_SECONDS: f64 = 100.0;

/// What the baseline's plan says of the data.
struct Subject {
    steps: u64,
    is_text: bool,
    floors: Vec<Floor>,
    suited: Vec<(&'static str, String)>,
}

pub fn run(mut runner: Runner<'_>, began: Instant) -> Result<Results> {
    runner.is_judged = true;
    let runner = &runner;
    let options = runner.options;
    let name = options.data.as_ref().or(options.task.as_ref());
    let name = name.ok_or_else(|| Error::Input("there is nothing to compare on; give --data or --task".into()))?;
    let mut methods = vec![BASELINE.to_string()];
    for method in options.methods.iter().map(|method| method.trim().to_string()) {
        // A wrong name or setting should show before any work.
        runner.job("", runner.method(&method), &[], 0)?;
        methods.extend((!methods.contains(&method)).then_some(method));
    }
    let subject = look(runner)?;
    let mut notes = String::new();
    if options.methods.is_empty() {
        methods.extend(pick(&subject.suited, runner, &mut notes));
    }
    require!(methods.len() > 1, "there is nothing to compare; give --methods, such as mutor,lookahead");
    for assignment in options.set.iter().filter(|assignment| runner.is_of_a_method(assignment)) {
        let mut parts = methods.iter().flat_map(|method| method.split('+'));
        require!(
            parts.any(|part| assignment.starts_with(&format!("{}.", part.trim()))),
            "--set {assignment} is for a method that is not compared; name it in --methods, or leave that out"
        );
    }

    // Another comparison keeps this one's runs.
    let last = |path: &String| Path::new(path).file_stem().unwrap_or_default().to_string_lossy().into_owned();
    let length =
        [options.minutes.map(|all| format!("{all}-minutes")), options.seconds.map(|all| format!("{all}-seconds"))];
    let length = length.into_iter().flatten().next().or(options.steps.map(|all| format!("{all}-steps")));
    let setting = [name].into_iter().chain(&options.model).map(last).chain(length).collect::<Vec<_>>().join("-");
    let mut trials = Vec::new();
    let rows = match options.minutes {
        None => untuned(runner, &methods, &setting, subject.steps)?,
        Some(minutes) => match tuned(runner, &methods, &setting, (began, 60.0 * minutes), &mut trials)? {
            Some(rows) => rows,
            None => return Ok(Results::interrupted()),
        },
    };
    notes += match (options.minutes, trials.is_empty()) {
        (None, _) => "No method was tuned to this data; --minutes tunes each for equal time.\n",
        (_, true) => "There was no time to tune, so every method has its defaults.\n",
        (_, false) => "Each method was tuned for equal time on the validation split, and then trained on new seeds.\n",
    };

    // Where there are answers, a perplexity covers the written steps for some methods and not for others.
    let columns = subject.is_text.then(|| ("Perplexity".into(), "perplexity".into()));
    let table = Table::titled(format!("On {name}"), columns.into_iter().collect());
    let tables = [(&table, rows)];
    let mut results = complete(&tables, runner)?;
    if !results.interrupted {
        results.markdown += &notes;
        results.stored["trials"] = trials.into();
        judge(&mut results, &tables[0].1, &subject.floors, runner)?;
    }
    Ok(results)
}

fn look(runner: &Runner<'_>) -> Result<Subject> {
    let recipe = runner.job("", runner.method(BASELINE), &[], 0)?.recipe;
    // Tuning chooses anew for the time that it has, and says so.
    let name = if runner.options.minutes.is_some() { TRIAL } else { BASELINE };
    runner.preview(name, &recipe, Sharing::fully(1, runner.context), |plan| {
        Ok(Subject {
            steps: plan.recipe().train.steps,
            is_text: tacit::DataSummary::of(plan.data())?.is_text,
            floors: plan.floors()?,
            suited: plan.suited_methods()?,
        })
    })
}

/// The seconds of each final run if `seconds` are left for all, and how they share the machine.
fn final_runs(runner: &Runner<'_>, methods: usize, seconds: f64) -> (f64, Sharing) {
    let runs = methods * runner.options.seeds as usize;
    let sharing = Sharing::fully(runs, runner.context);
    (seconds / sharing.waves(runs), sharing)
}

/// Those of the `suited` methods that there is time for. It says why.
fn pick(suited: &[(&str, String)], runner: &Runner<'_>, notes: &mut String) -> Vec<String> {
    let seconds = runner.options.minutes.map_or(f64::INFINITY, |minutes| (1.0 - TUNING_SHARE) * 60.0 * minutes);
    let fits = |&index: &usize| index < 2 || final_runs(runner, index + 2, seconds).0 >= USEFUL_SECONDS;
    let count = (0..suited.len()).take_while(fits).count();
    for (index, (method, reason)) in suited.iter().enumerate() {
        let note = match index < count {
            true => format!("{method} is compared, as {reason}."),
            false => format!("{method} may help too, as {reason}; it takes more --minutes, or naming it in --methods."),
        };
        log::info!("{note}");
        *notes += &format!("{note}\n");
    }
    suited[..count].iter().map(|method| method.0.into()).collect()
}

fn row(runner: &Runner<'_>, method: &str, set: Vec<String>, job: impl Fn(u64) -> Result<Job>) -> Result<PlannedRow> {
    let first = runner.options.seed.unwrap_or(FIRST_SEED);
    let jobs = (0..runner.options.seeds).map(|count| job(first.saturating_add(count))).collect::<Result<_>>()?;
    Ok(PlannedRow { label: method.into(), recipe: method.into(), set, jobs })
}

/// Every method with its defaults, for the same updates or the same time.
fn untuned(runner: &Runner<'_>, methods: &[String], setting: &str, steps: u64) -> Result<Vec<PlannedRow>> {
    let budget = runner.options.seconds.map_or(Budget::Steps(steps), Budget::Seconds);
    let of_method = |method: &String| {
        let job =
            |seed| Ok(Job { budget, ..runner.job(&format!("{method}-{setting}"), runner.method(method), &[], seed)? });
        let row = row(runner, method, Vec::new(), job)?;
        // A method that cannot learn from this data should say so before the others have trained.
        row.jobs[0].recipe.check_data(runner.context).map(|_| row)
    };
    methods.iter().map(of_method).collect()
}

/// Every method with its tuned settings, for an equal part of the time that is then left. `None` if interrupted.
fn tuned(
    runner: &Runner<'_>,
    methods: &[String],
    setting: &str,
    (began, seconds): (Instant, f64),
    trials: &mut Vec<Value>,
) -> Result<Option<Vec<PlannedRow>>> {
    // The report opens a run of each method, which takes about what the first look did.
    let reserve = (began.elapsed().as_secs_f64() * methods.len() as f64 / 4.0).min(0.05 * seconds);
    let later_runs = final_runs(runner, methods.len(), (1.0 - TUNING_SHARE) * seconds);
    let allowance = Allowance { began, seconds: TUNING_SHARE * seconds, later_runs, insists: false };
    let mut search = Search::open(runner, methods, &allowance)?;
    if !search.complete()? {
        return Ok(None);
    }
    let each = final_runs(runner, methods.len(), seconds - reserve - search.spent()).0.max(0.1);
    let each = *search.state.final_seconds.get_or_insert(each);
    search.store()?;
    log::info!("each method is now trained on {} seeds, for {each:.0} s each", runner.options.seeds);
    let mut rows = Vec::new();
    for (index, method) in methods.iter().enumerate() {
        let winner = search.winner(index);
        let recipe = search.recipe(index, winner).with_length(Length::Minutes(each / 60.0));
        let job = |seed| {
            Ok(Job {
                budget: Budget::Clock(each),
                ..runner.job(&format!("{method}-{setting}"), recipe.clone(), &[], seed)?
            })
        };
        rows.push(row(runner, method, search.state.methods[index].candidates[winner].clone(), job)?);
        for trial in trials_of(&search, index) {
            trials.push(json!(trial));
            trials.last_mut().into_iter().for_each(|trial| trial["method"] = method.as_str().into());
        }
    }
    Ok(Some(rows))
}
