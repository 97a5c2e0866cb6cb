//! DART, from "DART: Distilling Autoregressive Reasoning to Silent Thought".
//!
//! One backbone answers in two ways. On the *chain-of-thought* path it writes its reasoning steps first. On the
//! *silent* path it reads a few fixed *silent tokens* in their place, and self-distillation teaches it to reach the
//! same hidden states just before the answer. Only the silent path is used after training.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::BackboneConfig;
//! use tacit_core::{Method, Sequence, Step, Vocabulary};
//! use tacit_dart::{DISTILLATION, DartConfig};
//!
//! let backbone = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex().autodiff())?;
//! let mut config = DartConfig::default();
//! config.warm_up = false;
//! let model = config.init(backbone, 7)?;
//! let mut sequence = Sequence::new(vec![4, 5, 1], vec![9, 0]);
//! sequence.steps = vec![vec![6, 7], vec![8, 9]];
//! assert!(model.loss(&[sequence], &mut Step::training(7, 0))?.value(DISTILLATION) > 0.0);
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod config;
mod method;
mod rem;
#[cfg(test)]
mod tests;
mod thoughts;

pub use config::{DartConfig, RemKind};
pub use method::{DISTILLATION, Dart, SILENT, WRITTEN_ANSWER, WRITTEN_STEPS, distillation};
pub use rem::Rem;
