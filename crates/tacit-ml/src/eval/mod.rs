//! Measuring a trained model.

mod arc;
pub mod by_example;
mod controls;
mod coverage;
mod digit_classifier;
pub mod digits;
pub mod evaluate;
mod judges;
#[cfg(feature = "diladiff")]
mod latents;
pub mod measure;
pub mod metrics;
mod repeated;
pub mod sample;
pub mod score;
pub mod written;
