//! Noise schedules, samplers, guidance and the denoising transformer that the diffusion methods share.
//!
//! **Time runs from 0, the data, to 1, the noise**, so sampling goes from 1 down to 0. A sample is a row
//! of a `[n, channels]` tensor.
//!
//! ```
//! use burn::prelude::*;
//! use tacit_diffusion::{Sampler, flow};
//!
//! // Where all the data is the point 3, the velocity at x is (x - 3) / t.
//! let mut x = Tensor::<2>::from_data([[-0.4]], &Device::flex());
//! for (t, next) in flow::intervals(8) {
//!     x = Sampler::Ode.step(t, next).mean(x.clone(), (x - 3.0) / t);
//! }
//! assert!((x.into_scalar::<f32>() - 3.0).abs() < 1e-5);
//! ```

pub mod flow;
mod guidance;
mod layers;
mod reversal;
mod schedule;
mod solver;
mod statistics;
mod step;
#[cfg(test)]
mod tests;
mod time;
mod transformer;

pub use guidance::{follow_classifier, guide};
pub use layers::{Attention, FeedForward, normalised, projection};
pub use reversal::Reversal;
pub use schedule::{Level, Levels, Schedule, Weighting};
pub use solver::{Solver, solve_adaptively};
pub use statistics::Statistics;
pub use step::{Sampler, Transition};
pub use time::{TimeEmbedding, column};
pub use transformer::{Transformer, TransformerConfig};
