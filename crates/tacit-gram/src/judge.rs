//! The halting head and the latent process reward model.

use burn::prelude::*;
use tacit_backbone::{Linear, Precision};
use tacit_core::Streams;
use tacit_ops::swiglu;

/// As in TRM, so that nothing halts before the head has learned.
const FIRST_HALTING_LOGIT: f64 = -5.0;
const CHANNELS: usize = 32;

/// Reads every position, since no gradient teaches a single one to summarise the state.
#[derive(Module, Debug)]
pub struct Judge {
    gate: Linear,
    up: Linear,
    halting: Linear,
    value: Linear,
}

/// The two heads' outputs for each state, `[batch]`.
pub struct Verdict {
    /// The logit of "the whole answer is right".
    pub halting: Tensor<1>,
    /// The accuracy that the trajectory is expected to end with.
    pub value: Tensor<1>,
}

impl Judge {
    pub fn new(width: usize, streams: Streams, device: &Device) -> Self {
        let inner = |name| Linear::new([CHANNELS, width], true, (width as f64).powf(-0.5), streams.named(name), device);
        let outer = || Linear::new([1, CHANNELS], true, 0.0, streams, device);
        Self { gate: inner("gate"), up: inner("up"), halting: outer(), value: outer() }
    }

    /// Takes high-level states `[batch, slots, width]`.
    pub fn forward(&self, high: Tensor<3>) -> Verdict {
        let apply = |layer: &Linear, x: &Tensor<3>| layer.forward(x.clone(), None, Precision::F32);
        let pooled = swiglu(apply(&self.gate, &high), apply(&self.up, &high)).mean_dim(1); // [batch, 1, channels]
        Verdict {
            halting: apply(&self.halting, &pooled).flatten(0, 2) + FIRST_HALTING_LOGIT,
            value: apply(&self.value, &pooled).flatten(0, 2),
        }
    }
}
