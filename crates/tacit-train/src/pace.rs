//! Fitting a run's steps to the clock.

use std::sync::Arc;
use std::time::Instant;

use tacit_core::Result;

use crate::TrainConfig;

/// When training must have ended. The trainer changes the steps of each stage as it goes, and the learning-rate
/// schedule follows them.
#[derive(Clone)]
pub struct Deadline {
    /// The end.
    pub end: Instant,
    /// Each stage's part of the time, in any unit.
    pub shares: Vec<f64>,
    /// The seconds of a validation, until one has been timed.
    pub validation: f64,
    /// The time to leave at the end, in validations.
    pub reserve: f64,
    /// Stores the changed settings. It is called before each checkpoint.
    #[expect(clippy::type_complexity, reason = "it is written once")]
    pub store: Arc<dyn Fn(&TrainConfig) -> Result<()> + Send + Sync>,
}

/// Times the steps of a run. Its times are seconds before the deadline.
pub struct Pace {
    deadline: Deadline,
    stage: Option<StagePace>,
}

struct StagePace {
    index: usize,
    /// When it is to end, when its timing began without the validations since, and its step then.
    end: f64,
    start: f64,
    first_step: u64,
}

impl Pace {
    pub fn new(deadline: Deadline) -> Self {
        Self { deadline, stage: None }
    }

    pub fn validated(&mut self, seconds: f64) {
        self.deadline.validation = seconds;
        self.stage.iter_mut().for_each(|stage| stage.start -= seconds);
    }

    /// The steps that a stage has time for, once it has `taken` some. `None` until one has been timed.
    pub fn steps(&mut self, stage: usize, taken: u64, validate_every: u64) -> Option<u64> {
        let now = self.deadline.end.saturating_duration_since(Instant::now()).as_secs_f64();
        self.steps_at(now, stage, taken, validate_every)
    }

    fn steps_at(&mut self, now: f64, index: usize, taken: u64, validate_every: u64) -> Option<u64> {
        let Deadline { shares, validation, reserve, .. } = &self.deadline;
        let Some(stage) = self.stage.as_ref().filter(|stage| stage.index == index) else {
            let later = shares[index + 1..].iter().sum::<f64>() / shares[index..].iter().sum::<f64>().max(1e-9);
            self.stage = Some(StagePace { index, end: later * now, start: now, first_step: taken });
            return None;
        };
        let step = (stage.start - now) / (taken - stage.first_step) as f64;
        let step = step + if validate_every > 0 { validation / validate_every as f64 } else { 0.0 };
        let left = now - stage.end.max(reserve * validation) - validation;
        Some((taken + ((left / step.max(1e-6)).round() as u64).max(1)).min(1_000_000_000))
    }
}

#[test]
fn stages_share_the_time_and_end_on_time_when_the_machine_slows_down() {
    let store = Arc::new(|_: &TrainConfig| Ok(()));
    let deadline = Deadline { end: Instant::now(), shares: vec![1.0, 3.0], validation: 0.1, reserve: 4.0, store };
    let mut pace = Pace::new(deadline);
    let mut now = 100.0;
    let ends = [0, 1].map(|stage| {
        let mut steps = 10;
        let mut taken = 0;
        while taken < steps {
            steps = (taken > 0).then(|| pace.steps_at(now, stage, taken, 50)).flatten().unwrap_or(steps);
            now -= if now > 40.0 { 0.05 } else { 0.15 };
            taken += 1;
            if taken % 50 == 0 || taken == steps {
                now -= 0.5;
                pace.validated(0.5);
            }
        }
        now
    });
    assert!((ends[0] - 75.0).abs() < 0.6 && (ends[1] - 2.0).abs() < 0.6, "{ends:?}");
}
