//! DiLaDiff, from "DiLaDiff: Distilled Latent-Augmented Diffusion for Language Modeling", and its baseline [`Mdlm`].
//!
//! A masked diffusion model unmasks many tokens in one step, each sampled independently of the others. [`Diladiff`]
//! first samples a latent for the whole text, on which they can agree. It has four stages: the masked model, an
//! auto-encoder whose decoder starts as that model, a diffusion prior of the latent, and a distilled student of that
//! prior that needs few steps.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::{BackboneConfig, Positions};
//! use tacit_core::{Decoding, Method, Prompt, Vocabulary};
//! use tacit_diladiff::MdlmConfig;
//!
//! let (mut shape, mut config) = (BackboneConfig::default(), MdlmConfig::default());
//! (shape.positions, config.length, config.decode_steps) = (Positions::Learned, 12, 3);
//! let model = config.init(shape.init(Vocabulary::new(10, 0, 1), 7, &Device::flex())?, 7)?;
//! let written = model.predict(&[Prompt::new(vec![4, 1])], &Decoding::greedy(12))?;
//! assert!(written[0].tokens.len() <= 12);
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod autoencoder;
mod config;
mod generation;
mod masked;
mod mean_flow;
mod method;
mod prior;
#[cfg(test)]
mod tests;
mod unmasking;

pub use config::{DiladiffConfig, MdlmConfig, Order, PriorKind, ScheduleKind};
pub use masked::{BOUND, MASKED, Mdlm};
pub use mean_flow::mean_flow_target;
pub use method::{Diladiff, LATENT, MEAN_FLOW, STAGES};
