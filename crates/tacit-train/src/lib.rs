//! One trainer for every [`Method`](tacit_core::Method), as a strategy of burn-train.
//!
//! A [`Trainer`] writes metrics and checkpoints into a folder. If the folder has checkpoints, it resumes from the
//! latest, and ends bit for bit as an uninterrupted run would. For data-parallel training, give it a [`Team`]: a group
//! of devices or processes that split each batch.
//!
//! ```
//! use std::sync::Arc;
//!
//! use tacit_core::{Data, Method, Result};
//! use tacit_train::{TrainConfig, Trainer};
//!
//! fn train<M: Method>(model: M, data: Arc<dyn Data>) -> Result<M> {
//!     let mut config = TrainConfig::default();
//!     config.steps = 500;
//!     Ok(Trainer::new(config, 7, "runs/mine").fit(model, data)?.model)
//! }
//! ```

mod best;
mod checkpoint;
mod config;
mod curriculum;
mod evaluation;
mod events;
mod feed;
mod folder;
mod gradient;
mod learner;
#[cfg(feature = "mpi")]
mod mpi;
mod muon;
mod no_loader;
mod optimiser;
mod pace;
mod progress;
mod replica;
mod session;
mod shards;
mod tally;
mod team;
mod trainer;
mod workers;

pub use burn::train::Interrupter;
pub use checkpoint::{branch, load_best, load_start, load_trained, start_from, steps_taken};
pub use config::{Decay, Optimiser, RateGroup, TrainConfig};
pub use curriculum::{Advance, CurriculumConfig};
pub use evaluation::{Evaluation, evaluate, predict};
pub use folder::write_atomically;
#[cfg(feature = "mpi")]
pub use mpi::Mpi;
pub use progress::Progress;
pub use session::{Report, Session};
pub use team::{Ranks, Team};
pub use trainer::{Outcome, Trainer};

/// What tacit's own crates share. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::best::is_clearly_higher;
    pub use crate::checkpoint::copy_best;
    pub use crate::folder::{EVENTS, METRICS};
    pub use crate::pace::Deadline;
}
