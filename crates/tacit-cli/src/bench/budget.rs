//! Giving runs of different methods the same length: in updates over all stages, or in time.

use std::time::Instant;

use tacit_core::Result;
use tacit_train::Team;

use super::table::median;
use crate::run::Ready;

/// Steps of each stage that are timed, after two that warm up.
const TIMED: u64 = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Budget {
    /// The recipe's own steps.
    Recipe,
    Steps(u64),
    Seconds(f64),
}

impl Budget {
    /// Stretches every stage of a new run by one factor, and its warm-up and validations with them.
    pub fn fit(self, ready: &mut Ready) -> Result<()> {
        let stages = 0..ready.model.stages().len();
        let lengths: Vec<_> = stages.map(|stage| ready.run.recipe.train.of_stage(stage).steps).collect();
        let factor = match self {
            Self::Recipe => return Ok(()),
            Self::Steps(all) => all as f64 / lengths.iter().sum::<u64>() as f64,
            Self::Seconds(all) => all / seconds(ready, &lengths)?,
        };
        let stretched = |steps: u64| ((steps as f64 * factor).round() as u64).max(steps.min(1));
        let train = &mut ready.run.recipe.train;
        train.stage_steps = lengths.iter().copied().map(stretched).collect();
        train.steps = train.stage_steps.pop().unwrap_or(train.steps);
        train.warmup_steps = stretched(train.warmup_steps);
        train.validate_every = stretched(train.validate_every);
        train.check()?;
        ready.run.save_recipe()
    }
}

/// What stages of these lengths would take, by a few steps of a copy of the model.
fn seconds(Ready { run, data, model }: &Ready, lengths: &[u64]) -> Result<f64> {
    let mut config = run.recipe.train.clone();
    let mut all = 0.0;
    config.stage_steps = lengths.iter().map(|&steps| steps.min(1) * (2 + TIMED)).collect();
    config.steps = config.stage_steps.pop().unwrap_or(0);
    let mut step = model.on(&run.device).into_steps(data.clone(), &config, Team::default())?;
    for &steps in lengths.iter().filter(|&&steps| steps > 0) {
        let once = |_| {
            let start = Instant::now();
            step(true).map(|()| start.elapsed().as_secs_f64())
        };
        all += steps as f64 * median(&(0..2 + TIMED).map(once).collect::<Result<Vec<_>>>()?[2..]);
    }
    Ok(all)
}
