//! What a run of STAR-LDM can do beyond generating: be steered by a classifier, and score multiple choices.

mod choose;
mod classifier;
mod reranking;
mod steering;

use std::sync::Arc;

pub use choose::{Choices, Chosen, choose};
pub use classifier::{ClassifierOptions, TrainedClassifier, train_classifier};
pub(crate) use reranking::write_best_of;
pub(crate) use steering::copy_classifier;
pub use steering::steer;
use tacit_core::{Error, Result, TextEncoder};
pub use tacit_star_ldm::Direction;

use crate::run::open::Run;

fn encoder(run: &Run) -> Result<Arc<dyn TextEncoder>> {
    Ok(run.text_encoder()?.ok_or_else(|| Error::Input("the run names no encoder.model; restore its recipe".into()))?)
}
