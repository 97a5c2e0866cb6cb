//! What a run of STAR-LDM can do beyond generating: be steered by a classifier, and score multiple choices.

mod choose;
mod classifier;
mod steering;

pub use choose::{Choices, Chosen, choose};
pub use classifier::{ClassifierOptions, TrainedClassifier, train_classifier};
pub(crate) use steering::copy_classifier;
pub use steering::steer;
pub use tacit_star_ldm::Direction;
