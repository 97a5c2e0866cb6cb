//! A decoder transformer that reads [`Slot`](tacit_core::Slot)s.
//!
//! A slot is one position of the sequence, with its own input, position id and attention rule. So a method changes
//! what the model does by changing data. A [`Cache`] lets a later pass attend to an earlier one, with gradients.
//! [`CustomModel`] puts a Burn model of your own in the transformer's place.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_backbone::{BackboneConfig, Cache, Pass};
//! use tacit_core::{NEXT_TOKEN, Sequence, Vocabulary};
//!
//! let backbone = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex())?;
//! let layouts = backbone.layouts(&[Sequence::new(vec![4, 5, 1], vec![6, 0])])?;
//! let output = backbone.forward(&Cache::default(), &layouts, &Pass::default())?;
//! assert!(backbone.losses(&[&output]).value(NEXT_TOKEN) > 0.0);
//! # Ok::<(), tacit_core::Error>(())
//! ```

mod block;
mod cache;
mod combined;
mod config;
mod custom;
mod feedback;
mod forward;
mod generation;
mod grid;
mod guest;
mod head;
mod hooks;
mod host;
mod images;
mod layer_cache;
mod layers;
mod lean_pass;
mod ledger;
mod loading;
mod lora;
mod model;
mod optional;
mod packing;
mod pass;
mod pool;
mod previous;
mod projector;
mod rotary;
mod rows;
mod running;
mod sampling;
mod side;
mod stack;
mod standing;
mod swap;
mod table;

pub use cache::Cache;
pub use combined::Combined;
pub use config::{Activation, BackboneConfig, Bias, NormKind, NormPlacement, Positions, RopeScaling};
pub use custom::CustomModel;
pub use feedback::{Feedback, Thinking};
pub use generation::{Continuation, Stepper};
pub use guest::{Guest, Guests, Seat};
pub use hooks::{Hooks, Projection, SidePath, Sublayer};
pub use host::Host;
pub use layers::Linear;
#[doc(hidden)]
pub use ledger::{BlockUse, Ledger};
#[doc(hidden)]
pub use loading::Loaded;
pub use lora::LoraConfig;
pub use model::Backbone;
pub use pass::{Output, Pass, Read};
pub use running::Joinable;
pub use sampling::{Choice, choose, draw};
#[doc(hidden)]
pub use sampling::{penalised, sampling_rng};
pub use stack::{Mixing, Stack};
pub use table::WeightType;
pub use tacit_ops::{KeyValues, Precision};
