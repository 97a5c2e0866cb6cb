//! GRAM, from "Generative Recursive Reasoning Models", with its deterministic forerunners TRM and HRM.
//!
//! One small network repeatedly refines a latent state for each cell of a board. Each transition adds learned noise, so
//! that different samples end in different solutions. In training the noise comes from a *posterior* that has seen the
//! answer, and in generation from a *prior* that has not.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::BackboneConfig;
//! use tacit_core::{Decoding, Method, Sequence, Step, Vocabulary};
//! use tacit_gram::{GramConfig, RECONSTRUCTION};
//!
//! let mut config = GramConfig::default();
//! config.cells = 4;
//! let model = config.init(&BackboneConfig::default(), Vocabulary::new(10, 0, 1), 7, &Device::flex().autodiff())?;
//! let batch = [Sequence::new(vec![4, 2, 2, 5], vec![4, 6, 7, 5])];
//! let mut step = Step::training(7, 0);
//! assert!(model.loss(&batch, &mut step)?.value(RECONSTRUCTION) > 0.0);
//! // Hand `step.carry` to the next step: it holds the states that deep supervision goes on from.
//! let answers = model.valid().predict(&Sequence::prompts(&batch), &Decoding::greedy(4))?;
//! assert_eq!(answers.len(), 1);
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod board;
mod config;
mod episodes;
mod guidance;
mod judge;
mod network;
mod patches;
mod search;
#[cfg(test)]
mod tests;
mod training;

pub use board::Board;
pub use config::{GramConfig, Guidance, Selection};
pub use guidance::{Noise, NoiseHead};
pub use network::{Gram, State};
pub use search::Trajectory;
pub use tacit_backbone::Mixing;
pub use training::{HALTING, KL, RECONSTRUCTION, REWARD};
