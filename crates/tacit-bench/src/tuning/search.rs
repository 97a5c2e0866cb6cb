//! Runs the trials of some methods for equal time, and remembers those that have finished.

use std::path::PathBuf;
use std::sync::{Mutex, PoisonError};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use serde_json::json;
use tacit::internal::{FORMAT, Validated};
use tacit::{Length, Plan, Recipe, Tunable};
use tacit_core::{Error, Result, stable_hash, storage};

use super::halving::{self, Ranked, Round};
use crate::runner::{FIRST_SEED, Runner};
use crate::side_by_side::Sharing;

/// The name of a trial's threads and folder starts so. Its log would only repeat that of the others.
pub const TRIAL: &str = "trial-";
/// A trial says little in less time than this, or in fewer steps.
const SHORTEST_SECONDS: f64 = 6.0;
const FEWEST_STEPS: f64 = 30.0;
/// Trials take seeds from this far past the first of the final runs, a new one in each round.
const SEEDS_APART: u64 = 1000;

/// One method's part of a search.
#[derive(Serialize, Deserialize)]
pub struct Searched {
    pub method: String,
    /// What was chosen from the data. It is fixed here, or a short trial would get another model than a long one.
    chosen: Vec<String>,
    /// What each trial changes.
    pub candidates: Vec<Vec<String>>,
}

/// One trial in one round.
#[derive(Serialize, Deserialize)]
pub struct Attempt {
    pub method: usize,
    pub trial: usize,
    pub round: usize,
    /// Or why it failed.
    pub result: Result<Validated, String>,
}

/// The file `tuning-REQUEST.json`.
#[derive(Serialize, Deserialize)]
pub struct State {
    format: i64,
    /// Changes with all that was asked for.
    request: String,
    pub methods: Vec<Searched>,
    pub rounds: Vec<Round>,
    pub attempts: Vec<Attempt>,
    /// The seconds that the calls so far have taken.
    pub spent: f64,
    /// In a comparison, the seconds of each final run, once tuning has ended.
    pub final_seconds: Option<f64>,
}

/// What a search may take.
pub struct Allowance {
    /// When this call began.
    pub began: Instant,
    pub seconds: f64,
    /// The runs that the settings are for: their seconds, and how they share the machine.
    pub later_runs: (f64, Sharing),
    /// Whether two trials are made even if they are too short.
    pub insists: bool,
}

pub struct Search<'a> {
    runner: &'a Runner<'a>,
    pub state: State,
    /// When this call began, and the seconds of the earlier ones.
    clock: (Instant, f64),
}

impl<'a> Search<'a> {
    /// The search that the folder holds if it is for the same request, or else a new one.
    pub fn open(runner: &'a Runner<'a>, methods: &[String], allowance: &Allowance) -> Result<Self> {
        let described = |method: &String| Ok(runner.description(&runner.job("", runner.method(method), &[], 0)?));
        let descriptions: Vec<String> = methods.iter().map(described).collect::<Result<_>>()?;
        let options = runner.options;
        let request = json!([descriptions, options.set, options.seed, options.minutes, options.seeds]);
        let request = format!("{:016x}", stable_hash(request.to_string().as_bytes()));
        let stored = (!options.overwrite).then(|| read(path_of(runner, &request))).transpose()?.flatten();
        let state = match stored {
            Some(state) => state,
            None => begin(runner, methods, allowance, request)?,
        };
        Ok(Self { runner, clock: (allowance.began, state.spent), state })
    }

    /// The seconds of this call and the earlier ones.
    pub fn spent(&self) -> f64 {
        self.clock.1 + self.clock.0.elapsed().as_secs_f64()
    }

    pub fn store(&mut self) -> Result<()> {
        self.state.spent = self.spent();
        storage::write_json(&path_of(self.runner, &self.state.request), &json!(self.state))
    }

    /// A trial's recipe, without its length and seed.
    pub fn recipe(&self, method: usize, trial: usize) -> Recipe {
        let searched = &self.state.methods[method];
        self.runner.method(&searched.method).set_all(&searched.chosen).set_all(&searched.candidates[trial])
    }

    fn ranked(&self, method: usize, round: usize) -> Vec<Ranked<'_>> {
        let own = self.state.attempts.iter().filter(|attempt| attempt.method == method && attempt.round == round);
        let mut ranked: Vec<_> =
            own.filter_map(|attempt| Some((attempt.trial, attempt.result.as_ref().ok()?))).collect();
        ranked.sort_by_key(|trial| trial.0);
        ranked
    }

    /// The trial that won; the defaults if there was no round.
    pub fn winner(&self, method: usize) -> usize {
        let mut rounds = (0..self.state.rounds.len()).rev();
        rounds.find_map(|round| halving::best(&self.ranked(method, round))).unwrap_or(0)
    }

    /// Runs what is left. Says whether all is done, and not interrupted.
    pub fn complete(&mut self) -> Result<bool> {
        self.store()?;
        for round in 0..self.state.rounds.len() {
            self.run_round(round)?;
            if self.runner.context.is_interrupted() {
                log::info!("the same command goes on from the trials that have finished");
                return self.store().map(|()| false);
            }
        }
        Ok(true)
    }

    /// A round's trials. Before the last round, one place goes to the gains so far, joined.
    fn entrants(&mut self, method: usize, round: usize) -> Vec<usize> {
        let count = self.state.rounds[round].trials;
        let Searched { candidates, .. } = &self.state.methods[method];
        let Some(before) = round.checked_sub(1) else { return (0..candidates.len().min(count)).collect() };
        let ranked = self.ranked(method, before);
        let mut kept = halving::survivors(&ranked, count);
        if let Some(joined) = halving::combined(candidates, &ranked, &kept).filter(|_| count > 2) {
            let candidates = &mut self.state.methods[method].candidates;
            let number = candidates.iter().position(|own| *own == joined).unwrap_or(candidates.len());
            candidates.extend((number == candidates.len()).then_some(joined));
            kept.retain(|&other| other != number);
            kept.truncate(count - 1);
            kept.push(number);
        }
        kept
    }

    fn run_round(&mut self, round: usize) -> Result<()> {
        let runner = self.runner;
        let Round { trials, seconds } = self.state.rounds[round];
        let seed = runner.options.seed.unwrap_or(FIRST_SEED).saturating_add(SEEDS_APART + round as u64);
        let mut jobs = Vec::new();
        for method in 0..self.state.methods.len() {
            for trial in self.entrants(method, round) {
                let searched = &self.state.methods[method];
                if !self.state.attempts.iter().any(|it| (it.method, it.trial, it.round) == (method, trial, round)) {
                    let recipe = runner.recipe(self.recipe(method, trial), &[]).set("seed", seed);
                    let recipe = recipe.with_length(Length::Minutes(seconds / 60.0));
                    jobs.push((format!("{TRIAL}{}-{trial}", searched.method), (method, trial, recipe)));
                }
            }
        }
        let rounds = self.state.rounds.len();
        log::info!("tuning, round {} of {rounds}: {} trials of {seconds:.0} s to run", round + 1, jobs.len());
        let sharing = Sharing::fully(trials * self.state.methods.len(), runner.context);
        let context = runner.context.clone().side_by_side(sharing.at_once);
        jobs.reverse();
        let search = Mutex::new(self);
        sharing.each(jobs, &context, |&(method, trial, ref recipe)| {
            let folder = runner.folder.join(std::thread::current().name().unwrap_or(TRIAL));
            storage::remove(&folder)?;
            let validated =
                recipe.resolve(context.registry()).and_then(|recipe| Plan::new(&recipe, &folder, &context)?.trial());
            let result = match validated {
                _ if context.is_interrupted() => return Ok(()),
                Ok(None) => return Ok(()),
                Ok(Some(validated)) => Ok(validated),
                // What is wrong with the defaults is wrong with all.
                Err(error @ Error::Input(_)) if trial == 0 => return Err(error),
                Err(error) => Err(error.to_string()),
            };
            let mut search = search.lock().unwrap_or_else(PoisonError::into_inner);
            search.state.attempts.push(Attempt { method, trial, round, result });
            search.store()
        })
    }
}

fn path_of(runner: &Runner<'_>, request: &str) -> PathBuf {
    runner.folder.join(format!("tuning-{request}.json"))
}

fn read(path: PathBuf) -> Result<Option<State>> {
    const FIX: &str = "start anew with --overwrite";
    if !path.exists() {
        return Ok(None);
    }
    let stored = storage::read_json(&path, FIX)?;
    storage::require_format(&path, &stored["format"], FORMAT)?;
    serde_json::from_value(stored)
        .map_err(|cause| Error::Input(format!("{} is damaged ({cause}); {FIX}", path.display())))
}

/// Looks at each method's plan, and lays out the rounds.
fn begin(runner: &Runner<'_>, methods: &[String], allowance: &Allowance, request: String) -> Result<State> {
    let (seconds, sharing) = allowance.later_runs;
    let mut previews = Vec::<(Vec<String>, Vec<Tunable>)>::new();
    let mut shortest = SHORTEST_SECONDS;
    for method in methods {
        let recipe = runner.recipe(runner.method(method), &[]).with_length(Length::Minutes(seconds / 60.0));
        let start = Instant::now();
        previews.push(runner.preview(method, &recipe.resolve(runner.context.registry())?, sharing, |plan| {
            let train = &plan.recipe().train;
            let step = seconds / (train.steps + train.stage_steps.iter().sum::<u64>()) as f64;
            shortest = shortest.max(2.0 * start.elapsed().as_secs_f64() + FEWEST_STEPS * step);
            Ok((plan.chosen(), plan.search_space()?))
        })?);
    }
    let waves = |trials: usize| Sharing::fully(trials * methods.len(), runner.context).waves(trials * methods.len());
    let left = (allowance.seconds - allowance.began.elapsed().as_secs_f64()).max(0.1);
    let mut rounds = halving::rounds(left, shortest, waves);
    if rounds.is_empty() && allowance.insists {
        log::warn!("a trial should have {shortest:.0} s, and there is less time than that; give more --minutes");
        rounds.push(Round { trials: 2, seconds: left / waves(2) });
    }
    let count = rounds.first().map_or(1, |round| round.trials);
    let searched = |(method, (chosen, space)): (&String, (_, Vec<_>))| Searched {
        method: method.clone(),
        chosen,
        candidates: halving::candidates(&space, count),
    };
    let methods = methods.iter().zip(previews).map(searched).collect();
    Ok(State { format: FORMAT, request, methods, rounds, attempts: Vec::new(), spent: 0.0, final_seconds: None })
}
