//! L2D, from "Large Language Models to Diffusion Finetuning".
//!
//! The language model stays frozen. Beside it runs a *diffusion path*: a second copy of its blocks, which attends to
//! its keys and values, reads a noisy embedding of the next token, and adds to its final hidden state through a gate.
//! At pure noise the gate is zero, so one evaluation gives the base model, and each further one refines the token.
//!
//! Time is that of [`tacit_diffusion`]: 1 is the noise, which is the paper's 0.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::BackboneConfig;
//! use tacit_core::{Decoding, Method, Prompt, Vocabulary};
//! use tacit_l2d::L2dConfig;
//!
//! let base = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex())?;
//! let (mut config, prompts, decoding) = (L2dConfig::default(), [Prompt::new(vec![4, 5, 1])], Decoding::greedy(8));
//! config.evaluations = 1;
//! assert_eq!(config.init(base.clone(), 7)?.predict(&prompts, &decoding)?, base.generate(&prompts, &decoding)?);
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod config;
mod generation;
mod method;
mod path;
#[cfg(test)]
mod tests;

pub use config::{L2dConfig, SolverKind};
pub use method::{DIFFUSION, L2d};
