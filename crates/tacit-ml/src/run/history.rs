//! What a run's curves say: whether it has levelled off, and whether it has begun to learn its examples by heart.

use std::path::Path;

use serde::Deserialize;
use tacit_train::internal::is_clearly_higher;

use super::folder::METRICS;
use crate::statistics::mean;

/// A loss has levelled off if it falls by less than this fraction and these few nats, beside the part of its whole fall
/// that a falling learning rate brings by itself.
const LEVEL: (f64, f64) = (0.02, 0.003);
const ANNEALING: f64 = 0.04;
/// A validation loss that rises by this fraction, and these nats, shows overfitting.
const RISE: (f64, f64) = (0.1, 0.03);
/// No more training can show on top of this accuracy.
const SOLVED: f64 = 0.99;

#[derive(Clone, Debug, Deserialize)]
pub struct Line {
    pub step: u64,
    stage: String,
    level: Option<usize>,
    split: String,
    pub loss: Option<f64>,
    pub accuracy: Option<f64>,
    pub next_token_loss: Option<f64>,
}

/// The lines of metrics of a run's latest stage, and of its latest level.
pub struct History {
    lines: Vec<Line>,
    /// The size of the validation split.
    examples: usize,
}

impl History {
    pub fn read(folder: &Path, examples: usize) -> Self {
        let text = std::fs::read_to_string(folder.join(METRICS)).unwrap_or_default();
        let mut lines: Vec<Line> = text.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
        let last = lines.last().cloned();
        lines.retain(|line| last.as_ref().is_some_and(|last| last.stage == line.stage && last.level == line.level));
        Self { lines, examples }
    }

    pub fn validations(&self) -> Vec<&Line> {
        self.lines.iter().filter(|line| line.split == "validation").collect()
    }

    /// Whether the last third of training gained nothing on the validation split, or there is nothing left to gain.
    pub fn has_converged(&self) -> bool {
        let all = self.validations();
        let (Some(first), Some(last)) = (self.lines.first(), all.last()) else { return false };
        let (early, late): (Vec<&Line>, Vec<&Line>) = all
            .iter()
            .partition(|line| 3 * (last.step.saturating_sub(line.step)) >= last.step.saturating_sub(first.step));
        let loss = |lines: &[&Line]| lines.iter().filter_map(|line| line.loss).reduce(f64::min);
        let accuracy = |lines: &[&Line]| lines.iter().filter_map(|line| line.accuracy).reduce(f64::max);
        let start = all[0].loss.unwrap_or(0.0);
        let is_gain = |(early, late): (f64, f64)| early - late > LEVEL.0 * early + LEVEL.1 + ANNEALING * (start - late);
        let has_fallen = loss(&early).zip(loss(&late)).is_some_and(is_gain);
        let has_risen = accuracy(&late)
            .zip(accuracy(&early))
            .is_some_and(|(late, early)| is_clearly_higher(late, early, self.examples));
        let is_solved = last.accuracy >= Some(SOLVED) && self.examples >= 100;
        is_solved || (!early.is_empty() && !late.is_empty() && !has_fallen && !has_risen)
    }

    /// The validation with the lowest loss and the last one, if the loss has since risen while that of training fell.
    pub fn overfitting(&self) -> Option<[&Line; 2]> {
        let all = self.validations();
        let last = *all.last()?;
        let lowest = *all.iter().min_by(|a, b| a.loss.partial_cmp(&b.loss).unwrap_or(std::cmp::Ordering::Equal))?;
        let latest = self.lines.iter().rev().filter(|line| line.split == "train").filter_map(|line| line.loss);
        let trained = mean(&latest.take(5).collect::<Vec<_>>());
        (last.loss? > (1.0 + RISE.0) * lowest.loss? + RISE.1 && trained < lowest.loss?).then_some([lowest, last])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From each validation's loss and accuracy, and the last training loss.
    fn history(validations: &[(f64, f64)], trained: f64) -> History {
        let line = |step, split: &str, loss, accuracy| Line {
            step,
            stage: "train".into(),
            level: None,
            split: split.into(),
            loss: Some(loss),
            accuracy,
            next_token_loss: None,
        };
        let mut lines = vec![line(0, "train", trained, None)];
        lines.extend((1..).zip(validations).map(|(at, it)| line(100 * at, "validation", it.0, Some(it.1))));
        History { lines, examples: 500 }
    }

    #[test]
    fn a_run_has_converged_when_its_last_third_gained_nothing() {
        let converged = |validations: &[(f64, f64)]| history(validations, 1.0).has_converged();
        assert!(converged(&[(2.0, 0.1), (1.0, 0.50), (0.99, 0.52)]));
        assert!(converged(&[(1.0, 0.1), (0.21, 0.5), (0.19, 0.5)]), "a plateau, as the learning rate falls");
        assert!(!converged(&[(2.0, 0.1), (1.0, 0.5), (0.9, 0.5)]), "the loss still falls");
        assert!(!converged(&[(2.0, 0.1), (1.0, 0.5), (1.1, 0.6)]), "the accuracy still rises");
        assert!(!converged(&[(1.0, 0.5)]), "one validation shows no curve");
        assert!(converged(&[(2.0, 0.1), (1.0, 0.5), (0.01, 1.0)]));
    }

    #[test]
    fn overfitting_is_a_rising_validation_loss_beside_a_low_training_loss() {
        let step =
            |last, trained| history(&[(2.0, 0.1), (1.0, 0.5), (last, 0.5)], trained).overfitting().map(|it| it[0].step);
        assert_eq!([step(1.5, 0.2), step(1.05, 0.2), step(1.5, 1.6)], [Some(200), None, None]);
    }
}
