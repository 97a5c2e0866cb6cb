//! Measurements of speed and memory.

pub mod once;
mod peer;
pub mod scaling;
pub mod speed;
