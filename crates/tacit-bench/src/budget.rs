//! Giving runs of different methods the same length: in updates over all stages, or in time.

use std::time::Instant;

use tacit::Plan;
use tacit::internal::median;
use tacit_core::{Method, Result};
use tacit_train::Session;

/// Steps of each stage that are timed, after two that warm up.
const TIMED: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Budget {
    /// The recipe's own steps.
    Recipe,
    Steps(u64),
    /// The steps that the first few say will take this long.
    Seconds(f64),
    /// This long by the clock, which the recipe's length says too.
    Clock(f64),
}

impl Budget {
    /// Stretches every stage of a new run by one factor, and its warm-up and validations with them.
    pub fn fit(self, plan: Plan) -> Result<Plan> {
        let stages = 0..plan.model().stages().len();
        let lengths: Vec<_> = stages.map(|stage| plan.recipe().train.of_stage(stage).steps).collect();
        let factor = match self {
            Self::Recipe | Self::Clock(_) => return Ok(plan),
            Self::Steps(all) => all as f64 / lengths.iter().sum::<u64>() as f64,
            Self::Seconds(all) => all / seconds(&plan, &lengths)?,
        };
        let stretched = |steps: u64| ((steps as f64 * factor).round() as u64).max(steps.min(1));
        let mut train = plan.recipe().train.clone();
        train.stage_steps = lengths.iter().copied().map(stretched).collect();
        train.steps = train.stage_steps.pop().unwrap_or(train.steps);
        train.warmup_steps = stretched(train.warmup_steps);
        train.validate_every = stretched(train.validate_every);
        plan.with_schedule(train)
    }
}

/// What stages of these lengths would take, by a few steps of a copy of the model.
fn seconds(plan: &Plan, lengths: &[u64]) -> Result<f64> {
    let mut config = plan.recipe().train.clone();
    let mut all = 0.0;
    config.stage_steps = lengths.iter().map(|&steps| steps.min(1) * (2 + TIMED)).collect();
    config.steps = config.stage_steps.pop().unwrap_or(0);
    let mut session = Session::new(plan.model().clone(), plan.data().clone(), &config, 0)?;
    for &steps in lengths.iter().filter(|&&steps| steps > 0) {
        let once = |_| {
            let start = Instant::now();
            session.step_unread().and_then(|()| session.reports()).map(|_| start.elapsed().as_secs_f64())
        };
        all += steps as f64 * median(&(0..2 + TIMED).map(once).collect::<Result<Vec<_>>>()?[2..]);
    }
    Ok(all)
}
