//! Stepwise internalisation, from "From Explicit CoT to Implicit CoT: Learning to Internalize CoT Step by Step".
//!
//! At level 0 of the curriculum the model writes its whole chain of thought. Each level removes more of the chain's first
//! tokens, and at the last the model answers directly. The trainer sets the level; in a loop of your own, call
//! [`Method::at_level`](tacit_core::Method::at_level).
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::BackboneConfig;
//! use tacit_icot::IcotConfig;
//! use tacit_core::{Method, NEXT_TOKEN, Sequence, Step, Vocabulary};
//!
//! let backbone = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex().autodiff())?;
//! let model = IcotConfig::default().init(backbone)?.at_level(1);
//! let mut sequence = Sequence::new(vec![4, 5, 1], vec![9, 0]);
//! sequence.steps = vec![vec![6, 7], vec![8, 9]];
//! assert!(model.loss(&[sequence], &mut Step::training(7, 0))?.value(NEXT_TOKEN) > 0.0);
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod config;
mod method;
#[cfg(test)]
mod tests;

pub use config::IcotConfig;
pub use method::Icot;
