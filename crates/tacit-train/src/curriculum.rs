//! When a stage with [levels](tacit_core::Stage::last_level) moves on to the next.

use serde::{Deserialize, Serialize};
use tacit_core::{Result, require, require_within};

/// How a curriculum advances. It applies to a method whose stage has levels.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CurriculumConfig {
    /// Default `schedule`.
    pub advance: Advance,
    /// For `schedule`: the share of the steps that level 0 takes. Default 0.1.
    pub start: f64,
    /// For `schedule`: the share after which the last level begins. Those between are equally long. Default 0.7.
    pub end: f64,
    /// For `learned`: the validation accuracy at which a level is learned. Default 0.95.
    pub accuracy: f64,
    /// Whether each level starts the optimiser's moments anew. Default true.
    pub reset_optimiser: bool,
}

/// What starts the next level of a curriculum.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Advance {
    /// The share of the steps that is done. The last level is always reached.
    Schedule,
    /// A validation that reaches the wanted accuracy, or that uses up `train.patience`. It needs a
    /// [`Trainer`](crate::Trainer), or calls of [`Session::next_level`](crate::Session::next_level).
    Learned,
}

impl Default for CurriculumConfig {
    fn default() -> Self {
        Self { advance: Advance::Schedule, start: 0.1, end: 0.7, accuracy: 0.95, reset_optimiser: true }
    }
}

impl CurriculumConfig {
    pub(crate) fn check(&self) -> Result<()> {
        require_within!("train.curriculum.start", self.start, 0.0..1.0);
        require_within!("train.curriculum.end", self.end, 0.0..1.0);
        require!(self.start <= self.end, "train.curriculum.start is after train.curriculum.end; lower it");
        require_within!("train.curriculum.accuracy", self.accuracy, 0.0..=1.0);
        Ok(())
    }

    /// The level that the schedule gives to update number `step`, from 1, of `steps`.
    pub(crate) fn scheduled(&self, step: u64, steps: u64, last_level: usize) -> usize {
        let done = step as f64 / steps as f64;
        if self.advance != Advance::Schedule || last_level == 0 || done <= self.start {
            0
        } else if done > self.end {
            last_level
        } else {
            let share = (done - self.start) / (self.end - self.start);
            // Rounding must not move a step that lies on a boundary.
            ((share * (last_level - 1) as f64 - 1e-9).ceil() as usize).min(last_level)
        }
    }
}

#[test]
fn the_schedule_spreads_the_levels_and_always_ends_at_the_last() {
    let config = CurriculumConfig { start: 0.25, end: 0.75, ..CurriculumConfig::default() };
    let levels = |steps, last| (1..=steps).map(|step| config.scheduled(step, steps, last)).collect::<Vec<_>>();
    assert_eq!(levels(8, 3), [0, 0, 1, 1, 2, 2, 3, 3]);
    assert_eq!(levels(8, 1), [0, 0, 0, 0, 0, 0, 1, 1]);
    assert_eq!(levels(2, 41), [20, 41]);
    assert_eq!(levels(2, 0), [0, 0]);
}
