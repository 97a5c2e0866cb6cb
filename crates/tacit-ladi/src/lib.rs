//! LaDi-RL, from "Beyond Mode Elicitation: Diversity-Preserving Reinforcement Learning via Latent Diffusion
//! Reasoner".
//!
//! A [`Vae`] packs a chain of thought into a block of latents. The backbone learns to denoise such a block
//! after a question, and to answer from it. Reinforcement learning then explores among the blocks, which
//! [`repulsion`] keeps apart, as well as among the answers.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::BackboneConfig;
//! use tacit_core::{Decoding, Method, Prompt, Vocabulary};
//! use tacit_ladi::LadiConfig;
//!
//! let backbone = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex())?;
//! let model = LadiConfig::default().init(backbone, 7)?;
//! let (prompts, decoding) = ([Prompt::new(vec![4, 5, 1])], Decoding::greedy(8));
//! let blocks = model.think(&prompts, &decoding)?;
//! assert_eq!(model.answer_from(&prompts, blocks, &decoding)?, model.predict(&prompts, &decoding)?);
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod balance;
mod config;
mod exploration;
mod method;
mod metrics;
mod reasoner;
mod reinforcement;
#[cfg(test)]
mod tests;
mod vae;
mod writer;

pub use config::{LadiConfig, SamplerKind, VaeConfig};
pub use exploration::{closeness, repulsion};
pub use method::{ANSWER, FLOW, Ladi};
pub use reinforcement::{LATENT_KL, LATENT_POLICY};
pub use vae::{CHAIN, VAE_KL, Vae};
