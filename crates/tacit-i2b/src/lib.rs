//! I²B-LPO, from "I²B-LPO: Latent Policy Optimization via Iterative Information Bottleneck".
//!
//! Each rollout [forks](fork_candidates) where the policy had the highest entropy. Its branches are steered by latents
//! from a [`Cvae`], which an [`Injector`] puts into the last layers. The [`bottleneck_score`] then picks the paths to
//! learn from. Inference is the plain backbone's.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::BackboneConfig;
//! use tacit_core::{Method, Sequence, Step, Vocabulary};
//! use tacit_i2b::{CVAE_KL, I2bConfig};
//!
//! let backbone = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex().autodiff())?;
//! let (model, mut step) = (I2bConfig::default().init(backbone, 7)?, Step::training(7, 0));
//! step.stage = 1;
//! let losses = model.loss(&[Sequence::new(vec![4, 5, 1], vec![9, 8, 0])], &mut step)?;
//! assert!(losses.value(CVAE_KL) > 0.0);
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod branching;
mod config;
mod cvae;
mod injection;
mod method;
#[cfg(test)]
mod tests;

pub use branching::{bottleneck_score, fork_candidates};
pub use config::{I2bConfig, Injection};
pub use cvae::Cvae;
pub use injection::Injector;
pub use method::{BOTTLENECK, CONTINUATION, CVAE_KL, I2b};
