//! CODI, from "CODI: Compressing Chain-of-Thought into Continuous Space via Self-Distillation".
//!
//! One backbone learns two paths at once. The *teacher* writes a chain of thought. The *student* has a few continuous
//! thoughts in its place: final hidden states that are projected and fed back as inputs. Self-distillation draws the
//! student's hidden states just before the answer to the teacher's. Only the student is used after training.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::BackboneConfig;
//! use tacit_codi::CodiConfig;
//! use tacit_core::{Method, NEXT_TOKEN, Sequence, Step, Vocabulary};
//!
//! let backbone = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex().autodiff())?;
//! let model = CodiConfig::default().init(backbone, 7)?;
//! let mut sequence = Sequence::new(vec![4, 5, 1], vec![9, 0]);
//! sequence.steps = vec![vec![6, 7], vec![8, 9]];
//! assert!(model.loss(&[sequence], &mut Step::training(7, 0))?.value(NEXT_TOKEN) > 0.0);
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod config;
mod method;
#[cfg(test)]
mod tests;

pub use config::CodiConfig;
pub use method::{Codi, DISTILLATION, WRITTEN, distillation};
