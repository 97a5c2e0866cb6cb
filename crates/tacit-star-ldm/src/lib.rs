//! STAR-LDM, from "Stop-Think-AutoRegress: Language Modeling with Latent Diffusion Planning".
//!
//! A *plan* is a frozen sentence encoder's embedding of the continuation. In training the language model reads a noisy
//! plan as a few soft tokens, and learns both to denoise it and to generate the text that it describes. In generation
//! the model stops after the prefix, samples a plan by diffusion, and continues. A [`Classifier`] can steer the plan.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::BackboneConfig;
//! use tacit_core::{Features, Method, Sequence, Step, Vocabulary};
//! use tacit_star_ldm::{PLAN, StarLdmConfig};
//!
//! let backbone = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex())?;
//! let mut config = StarLdmConfig::default();
//! config.channels = 3;
//! let mut sequence = Sequence::new(vec![4, 5], vec![6, 7, 0]);
//! sequence.features = Some(Features::new(1, vec![0.3, -1.0, 0.5]));
//! let losses = config.init(backbone, 7)?.loss(&[sequence], &mut Step::training(7, 0))?;
//! assert!(losses.value(PLAN) > 0.0);
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod classifier;
mod config;
mod generation;
mod method;
mod planner;
mod scoring;
#[cfg(test)]
mod tests;

pub use classifier::{Classifier, Direction, LABEL};
pub use config::StarLdmConfig;
pub use method::{LANGUAGE, PLAN, StarLdm};
pub use scoring::{NOISE_LEVELS, Score};
