//! How long to train.

use tacit_core::{Result, require_within};

/// How long to train, in place of `train.steps`. A run stores the steps that it comes to.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Length {
    /// Updates in all stages together, which keep their proportions.
    Steps(u64),
    /// Passes over the training split, in all stages together. For a resumed run they count from its start.
    Epochs(f64),
    /// The time of the whole call, from reading the data to testing. The steps then depend on the machine.
    Minutes(f64),
}

impl Length {
    pub(crate) fn check(self) -> Result<()> {
        match self {
            Self::Steps(steps) => {
                require_within!("the number of steps", steps, 1..=1_000_000_000);
            }
            Self::Epochs(epochs) => {
                require_within!("--epochs", epochs, 1e-6..=1e6);
            }
            Self::Minutes(minutes) => {
                require_within!("--minutes", minutes, 1e-4..=1e6);
            }
        }
        Ok(())
    }

    pub(crate) fn seconds(self) -> Option<f64> {
        if let Self::Minutes(minutes) = self { Some(60.0 * minutes) } else { None }
    }
}
