//! Where examples come from: seeded [`tasks`] with verifiers, and a user's [`files`].
//!
//! Either gives [`Splits`]. With a tokenizer those become a [`Dataset`], which the trainer reads.
//!
//! ```
//! use std::sync::Arc;
//!
//! use tacit_core::Data;
//! use tacit_data::{DataConfig, Dataset, tasks::StarConfig};
//!
//! let data = Dataset::from_task(Arc::new(StarConfig::default().init()?), &DataConfig::default(), 64, 7)?;
//! assert_eq!(data.training(0..8)?.len(), 8);
//! # Ok::<(), tacit_core::Error>(())
//! ```
//!
//! This crate is `tacit-data-core` with every file format turned on.

#[doc(inline)]
pub use tacit_data_core::*;
