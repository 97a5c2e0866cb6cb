//! A run: its recipe, tokenizer, data and model, and the folder that keeps them.

pub mod base;
pub mod bundle;
mod dataset;
mod defaults;
#[cfg(feature = "hub")]
pub mod export;
pub mod folder;
pub mod forecast;
pub mod history;
pub mod memory;
pub mod open;
pub mod plan;
pub mod record;
pub mod schedule;
pub mod text_encoder;
pub mod training;
pub mod trial;
pub mod vision;
