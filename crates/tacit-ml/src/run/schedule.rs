//! From epochs or minutes to steps.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tacit_core::{Method, Result, require, storage};
use tacit_data_core::Dataset;
use tacit_train::internal::Deadline;

use super::forecast::{Costs, Probe};
use crate::model::Model;
use crate::recipe::length::Length;
use crate::recipe::resolved::{RECIPE, ResolvedRecipe};

/// A run is validated about this often, unless that would take more than `VALIDATION_SHARE` of its time.
const VALIDATIONS: u64 = 20;
const VALIDATION_SHARE: f64 = 0.06;
const LONGEST_WARM_UP: u64 = 200;

/// What a timed run goes by.
pub struct Clock {
    end: Instant,
    shares: Vec<f64>,
    costs: Costs,
}

impl Clock {
    /// For the trainer, which stores the steps that it comes to in the recipe in `folder`.
    pub fn deadline(&self, recipe: &ResolvedRecipe, folder: &Path, is_tested: bool) -> Deadline {
        let recipe = recipe.clone();
        let path = folder.join(RECIPE);
        Deadline {
            end: self.end,
            shares: self.shares.clone(),
            validation: self.costs.validation,
            reserve: if is_tested { self.costs.test } else { 0.0 },
            store: Arc::new(move |train| {
                storage::write(&path, ResolvedRecipe { train: train.clone(), ..recipe.clone() }.to_toml())
            }),
        }
    }

    /// For a rank that follows the first, which alone reads the clock.
    pub fn of_follower(stages: usize) -> Self {
        let costs = Costs { steps: Vec::new(), validation: 0.0, test: 0.0 };
        Self { end: Instant::now(), shares: vec![1.0; stages], costs }
    }
}

/// A run that is to be given a length.
pub struct Fitting<'a> {
    pub recipe: &'a mut ResolvedRecipe,
    pub model: &'a Model,
    pub data: &'a Arc<Dataset>,
    /// The stage that it is in, and its steps there.
    pub taken: (usize, u64),
}

impl Fitting<'_> {
    /// Stretches the stages by one factor to `length`. Minutes count from `began`, and give a clock.
    pub fn fit(mut self, length: Option<Length>, began: Instant) -> Result<Option<Clock>> {
        let clock = match length {
            Some(Length::Minutes(minutes)) => Some(self.fit_time(began + Duration::from_secs_f64(60.0 * minutes))?),
            Some(Length::Epochs(epochs)) => self.fit_epochs(epochs).map(|()| None)?,
            Some(Length::Steps(steps)) => {
                let ones = vec![1.0; self.lengths().len()];
                self.stretch(steps.saturating_sub(self.passed().sum()) as f64, &ones).map(|_| None)?
            }
            None if self
                .recipe
                .undecided
                .chosen
                .iter()
                .any(|chosen| chosen.starts_with("train.steps=") || chosen.starts_with("train.stage_steps=")) =>
            {
                None
            }
            None => return Ok(None),
        };
        let longest = self.lengths().into_iter().max().unwrap_or(0);
        let warm_up = (longest / 10).min(LONGEST_WARM_UP);
        self.recipe.choose_always("train.warmup_steps", warm_up, &format!("a stage has about {longest} steps"))?;
        let (mut every, mut reason) = ((longest / VALIDATIONS).max(10), "that shows the curve");
        if let Some(Clock { costs, .. }) = &clock {
            let step = costs.steps.iter().copied().fold(1e-6, f64::max);
            let affordable = (costs.validation / (VALIDATION_SHARE * step)) as u64;
            if affordable > every {
                (every, reason) = (affordable, "more validations would take too much of the time");
            }
        }
        self.recipe.choose_always("train.validate_every", every, reason)?;
        Ok(clock)
    }

    fn lengths(&self) -> Vec<u64> {
        (0..self.model.stages().len()).map(|stage| self.recipe.train.of_stage(stage).steps).collect()
    }

    /// The steps that each stage has taken, up to the present one.
    fn passed(&self) -> impl Iterator<Item = u64> {
        self.lengths().into_iter().take(self.taken.0).chain([self.taken.1])
    }

    /// The steps that each stage has still to take. A finished run goes on in its last.
    fn steps_left(&self) -> Vec<f64> {
        let (stage, taken) = self.taken;
        let mut left = self.lengths();
        left[..stage].fill(0);
        left[stage] = left[stage].saturating_sub(taken).max(u64::from(left[stage] > 0 && stage + 1 == left.len()));
        left.into_iter().map(|steps| steps as f64).collect()
    }

    /// Gives the stages that are left the steps that use up `budget`, where a step of each `costs` so much.
    fn stretch(&mut self, budget: f64, costs: &[f64]) -> Result<Vec<f64>> {
        let (present, taken) = self.taken;
        let left = self.steps_left();
        let shares: Vec<_> = left.iter().zip(costs).map(|(steps, cost)| steps * cost).collect();
        let factor = budget / shares.iter().sum::<f64>().max(1e-9);
        let mut lengths = self.lengths();
        for stage in (present..lengths.len()).filter(|&stage| left[stage] > 0.0) {
            let more = ((left[stage] * factor).round() as u64).clamp(1, 100_000_000);
            lengths[stage] = more + if stage == present { taken } else { 0 };
        }
        let last = lengths.pop().unwrap_or(0);
        self.recipe.train = self.recipe.train.cut_short(last, if present == lengths.len() { taken } else { 0 });
        self.recipe.train.stage_steps = lengths;
        self.recipe.train.check().map(|()| shares)
    }

    fn fit_epochs(&mut self, epochs: f64) -> Result<()> {
        let stored = self.data.train_len() as f64;
        require!(
            stored > 0.0,
            "the task gives fresh problems at every step, so it has no epochs; use --steps, or set data.train_examples"
        );
        let train = &self.recipe.train;
        let rows = |(stage, about): (usize, &tacit_core::Stage)| {
            (train.of_stage(stage).batch_size * train.accumulation) as f64 / about.updates_per_batch as f64
        };
        let rows: Vec<_> = self.model.stages().iter().enumerate().map(rows).collect();
        let seen: f64 = self.passed().zip(&rows).map(|(steps, rows)| steps as f64 * rows).sum();
        require!(
            epochs * stored > seen,
            "--epochs is {epochs}, and this run has taken {:.2}; give more, as they count from its start",
            seen / stored
        );
        self.stretch(epochs * stored - seen, &rows)?;
        log::info!("{epochs} epochs of {stored} examples are {} steps", self.lengths().iter().sum::<u64>());
        Ok(())
    }

    fn fit_time(&mut self, end: Instant) -> Result<Clock> {
        let left = || end.saturating_duration_since(Instant::now()).as_secs_f64();
        let costs =
            Probe { recipe: self.recipe, model: self.model, data: self.data }.costs((0.01 * left()).min(3.0))?;
        let measuring = (1.0 + costs.test) * costs.validation;
        if 2.0 * measuring > left() {
            log::warn!(
                "validating and testing take about {measuring:.0} s of the {:.0} s that are left; give more --minutes, \
                 or lower data.validation_examples and data.test_examples",
                left()
            );
        }
        let shares = self.stretch((left() - measuring) / (1.0 + VALIDATION_SHARE / 2.0), &costs.steps)?;
        let steps = self.lengths().iter().sum::<u64>();
        log::info!("there is time for about {steps} steps in all; the clock corrects that as training goes");
        Ok(Clock { end, shares, costs })
    }
}
