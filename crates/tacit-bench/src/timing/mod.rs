//! Measurements of speed and memory.

pub mod once;
mod peer;
mod pretrained;
mod rows;
pub mod scaling;
pub mod speed;
