//! AMVL, from "Multimodal Continuous Reasoning via Asymmetric Mutual Variational Learning".
//!
//! A few continuous latents stand between the question and the answer. In training they are drawn
//! from a *posterior* that has seen the answer, and in generation they come from a *prior* that has
//! not. A KL term in each direction keeps the two together.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_amvl::{AmvlConfig, FORWARD_KL};
//! use tacit_backbone::BackboneConfig;
//! use tacit_core::{Method, Sequence, Step, Vocabulary};
//!
//! let backbone = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex().autodiff())?;
//! let mut config = AmvlConfig::default();
//! config.warm_up = false;
//! let model = config.init(backbone, 7)?;
//! let losses = model.loss(&[Sequence::new(vec![4, 5, 1], vec![9, 0])], &mut Step::training(7, 0))?;
//! assert!(losses.value(FORWARD_KL) > 0.0);
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod config;
mod head;
mod latents;
mod leakage;
mod method;
#[cfg(test)]
mod tests;

pub use config::{AmvlConfig, StopGradient};
pub use head::Head;
pub use latents::{FORWARD_KL, Latents, RECONSTRUCTION, REVERSE_KL};
pub use leakage::geometry;
pub use method::Amvl;
pub use tacit_core::Gaussian;
