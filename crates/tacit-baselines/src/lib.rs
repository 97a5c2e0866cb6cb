//! What a reasoning method has to beat, on the same backbone.
//!
//! | Baseline | What it controls for |
//! |---|---|
//! | [`NextToken`] | Nothing: this is plain training |
//! | [`Pause`] | More slots before the answer |
//! | [`MultiToken`] | Supervision on future tokens |
//! | [`Looped`] | More depth with the same weights |
//! | [`ChainOfThought`] | Reasoning that is written out |
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::BackboneConfig;
//! use tacit_baselines::PauseConfig;
//! use tacit_core::{Method, NEXT_TOKEN, Sequence, Step, Vocabulary};
//!
//! let backbone = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex().autodiff())?;
//! let model = PauseConfig::default().init(backbone, 7)?;
//! assert!(model.loss(&[Sequence::new(vec![4, 5, 1], vec![6, 0])], &mut Step::training(7, 0))?.value(NEXT_TOKEN) > 0.0);
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod chain_of_thought;
mod looped;
mod multi_token;
mod next_token;
mod pause;
#[cfg(test)]
mod tests;

pub use chain_of_thought::ChainOfThought;
pub use looped::{Looped, LoopedConfig};
pub use multi_token::{FUTURE, MultiToken, MultiTokenConfig};
pub use next_token::NextToken;
pub use pause::{Pause, PauseConfig};
