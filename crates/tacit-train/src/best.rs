//! Which validation was the best.

use serde::{Deserialize, Serialize};

/// The best validation so far.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Best {
    pub step: u64,
    pub stage: usize,
    #[serde(default, skip_serializing_if = "crate::session::is_zero")]
    pub level: usize,
    pub accuracy: Option<f64>,
    pub loss: Option<f64>,
    /// The highest accuracy of the stage up to here, so that small drops cannot add up.
    #[serde(default)]
    pub top_accuracy: Option<f64>,
}

/// Whether accuracy `high` is above `low`, on `count` examples, by more than a standard error and one example.
pub fn is_clearly_higher(high: f64, low: f64, count: usize) -> bool {
    let count = count as f64;
    let pooled = (high + low) / 2.0;
    high - low > (2.0 * pooled * (1.0 - pooled) / count).sqrt() + 1.0 / count
}

impl Best {
    /// What is best after this validation of `count` examples, if that is the new one.
    ///
    /// A later stage or level wins, then a clearly higher accuracy, then a lower loss. Reinforcement learning does not lower the
    /// loss of the given answers, so where the stage `is_rewarded` any higher accuracy wins.
    pub fn after(self, earlier: Option<Self>, count: usize, is_rewarded: bool) -> Option<Self> {
        let Some(earlier) = earlier.filter(|earlier| earlier.phase() >= self.phase()) else { return Some(self) };
        let is_higher = |high: Option<f64>, low: Option<f64>| match high.zip(low) {
            Some((high, low)) if !is_rewarded && self.loss.is_some() => is_clearly_higher(high, low, count),
            _ => high > low,
        };
        let top = [earlier.top_accuracy, earlier.accuracy, self.accuracy].into_iter().flatten().reduce(f64::max);
        let wins =
            is_higher(self.accuracy, earlier.accuracy) || (self.loss <= earlier.loss && !is_higher(top, self.accuracy));
        (wins && self.phase() == earlier.phase()).then_some(Self { top_accuracy: top, ..self })
    }

    /// Its stage and level. Only validations that share them can be compared.
    pub fn phase(&self) -> [usize; 2] {
        [self.stage, self.level]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The index of the best of these numbers of right answers and losses.
    fn best(count: usize, is_rewarded: bool, validations: &[(u32, f64)]) -> u64 {
        let mut best = None;
        for (step, &(right, loss)) in (0..).zip(validations) {
            let accuracy = Some(f64::from(right) / count as f64);
            let latest = Best { step, stage: 0, level: 0, accuracy, loss: Some(loss), top_accuracy: None };
            best = latest.after(best, count, is_rewarded).or(best);
        }
        best.unwrap().step
    }

    #[test]
    fn the_loss_decides_unless_accuracy_differs_by_more_than_its_noise() {
        assert_eq!(best(15, false, &[(2, 1.0), (1, 0.9)]), 1);
        assert_eq!(best(15, false, &[(1, 0.9), (2, 1.0)]), 0);
        assert_eq!(best(1500, false, &[(200, 1.0), (100, 0.9)]), 0);
        assert_eq!(best(1500, false, &[(100, 0.9), (200, 1.0)]), 1);
        assert_eq!(best(100, false, &[(60, 1.0), (55, 0.9), (50, 0.8), (45, 0.7)]), 1, "small drops add up");
        assert_eq!(best(15, true, &[(1, 0.9), (2, 1.0)]), 1);
    }
}
