//! Where examples come from: seeded [`tasks`] with verifiers, and a user's [`files`].
//!
//! Either gives [`Splits`]. With a tokenizer those become a [`Dataset`], which the trainer reads.
//!
//! ```
//! use std::sync::Arc;
//!
//! use tacit_core::Data;
//! use tacit_data_core::{DataConfig, Dataset, tasks::StarConfig};
//!
//! let data = Dataset::from_task(Arc::new(StarConfig::default().init()?), &DataConfig::default(), 64, 7)?;
//! assert_eq!(data.training(0..8)?.len(), 8);
//! # Ok::<(), tacit_core::Error>(())
//! ```
//!
//! The features `parquet`, `arrow` and `xlsx` read those files, and `images` reads PNG, JPEG and WebP. `tacit-data` has
//! them all on.

mod config;
mod dataset;
mod encoder;
mod extremes;
pub mod files;
#[cfg(feature = "images")]
mod image_formats;
pub mod images;
mod patches;
mod pattern;
mod scoring;
mod scratch;
mod splits;
mod symbols;
mod tally;
pub mod tasks;
mod token_file;
mod tokenizer;
mod tokenizer_choice;
mod training_set;
mod word_cache;

pub use config::{ChoiceAnswers, DataConfig, TextFormat, TokenizerKind, TooLong, WorkedAnswers};
pub use dataset::Dataset;
#[doc(hidden)]
pub use encoder::Encoders;
pub use patches::Patches;
pub use scoring::{Rouge, Scoring};
pub use scratch::DataProgress;
#[doc(hidden)]
pub use scratch::Scratch;
pub use splits::{Split, Splits};
pub use tokenizer::TrainedTokenizer;
#[doc(hidden)]
pub use tokenizer_choice::suited_tokenizer;
#[doc(hidden)]
pub use training_set::TokenCache;
