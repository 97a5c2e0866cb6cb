//! Latent lookahead, from "Thinking into the Future: Latent Lookahead Training for Transformers".
//!
//! Before it commits to a token, the model feeds its final hidden state back as input τ times. These latents form a
//! *thought*. Latent `j` is trained to predict the token `j` places ahead, the latents attend to each other
//! bidirectionally, and the next token is read from the first of them.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::BackboneConfig;
//! use tacit_core::{Decoding, Method, Sequence, Step, Vocabulary};
//! use tacit_lookahead::LookaheadConfig;
//!
//! let backbone = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex().autodiff())?;
//! let model = LookaheadConfig::default().init(backbone)?;
//! let batch = [Sequence::new(vec![4, 5, 1], vec![6, 7, 8, 0])];
//! let losses = model.loss(&batch, &mut Step::training(7, 0))?;
//! assert_eq!(losses.terms().len(), 2);
//! let answers = model.valid().predict(&[batch[0].prompt.clone()], &Decoding::greedy(4))?;
//! assert!(answers[0].tokens.len() <= 4);
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod config;
mod generation;
mod method;
#[cfg(test)]
mod tests;

pub use config::{LookaheadConfig, Placement, Supervision};
pub use method::{LATENT, Lookahead};
