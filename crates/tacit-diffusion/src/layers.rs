//! The layers of denoisers and their encoders. Tensors are `[batch, slots, width]`, where `slots` is the sequence
//! length and `width` the hidden size.

use burn::prelude::*;
use tacit_backbone::{KeyValues, Linear, Precision};
use tacit_core::Streams;
use tacit_ops::{Mask, attention, rms_norm, swiglu};

/// A linear layer `[outputs, inputs]` with a bias, initialised to scale the magnitude of its input by `gain`.
#[doc(alias = "Linear")]
pub fn projection(dims: [usize; 2], gain: f64, streams: Streams, device: &Device) -> Linear {
    Linear::new(dims, true, gain / (dims[1] as f64).sqrt(), streams, device)
}

/// RMSNorm without a learned scale.
pub fn normalised<const D: usize>(x: Tensor<D>) -> Tensor<D> {
    let ones = Tensor::ones([x.dims()[D - 1]], &x.device().without_autodiff());
    rms_norm(x, ones, 1e-6)
}

/// Multi-head self-attention or cross-attention.
#[derive(Module, Debug)]
pub struct Attention {
    query: Linear,
    key: Linear,
    value: Linear,
    output: Linear,
    #[module(skip)]
    heads: usize,
}

impl Attention {
    /// Attention from hidden size `width` to a source of hidden size `source_width`. With a `gain` of 0 its output
    /// starts at zero.
    pub fn new([width, source_width]: [usize; 2], heads: usize, gain: f64, streams: Streams, device: &Device) -> Self {
        let layer = |name, inputs, gain| projection([width, inputs], gain, streams.named(name), device);
        let [key, value] = ["key", "value"].map(|name| layer(name, source_width, 1.0));
        Self { query: layer("query", width, 1.0), key, value, output: layer("output", width, gain), heads }
    }

    /// Initialises the key projection as a copy of the query projection, so that a position at first attends to similar
    /// ones.
    pub fn alike(width: usize, heads: usize, gain: f64, streams: Streams, device: &Device) -> Self {
        let key = projection([width, width], 1.0, streams.named("query"), device);
        Self { key, ..Self::new([width; 2], heads, gain, streams, device) }
    }

    /// The keys and values of the sequence that is attended to.
    pub fn memory(&self, source: Tensor<3>) -> KeyValues {
        let keys = self.key.forward(source.clone(), None, Precision::F32);
        KeyValues::new(keys, self.value.forward(source, None, Precision::F32))
    }

    /// `residual` plus the attention of `x` to `memory`. Without a mask it attends to all of it.
    pub fn forward(&self, x: Tensor<3>, memory: &[KeyValues], mask: Option<&Mask>, residual: Tensor<3>) -> Tensor<3> {
        let dims = [x.dims()[0], x.dims()[1], memory.iter().map(|part| part.keys.dims()[1]).sum()];
        let mask = mask.cloned().unwrap_or_else(|| Mask::new(dims, vec![true; dims.iter().product()]));
        let mixed = attention(self.query.forward(x, None, Precision::F32), memory, self.heads, &mask, None);
        self.output.forward(mixed, Some(residual), Precision::F32)
    }
}

/// An MLP with a SiLU gate.
#[doc(alias = "SwiGLU")]
#[derive(Module, Debug)]
pub struct FeedForward {
    gate: Linear,
    up: Linear,
    down: Linear,
}

impl FeedForward {
    /// An MLP whose intermediate size is twice `width`.
    pub fn new(width: usize, streams: Streams, device: &Device) -> Self {
        let [gate, up] = ["gate", "up"].map(|name| projection([2 * width, width], 1.0, streams.named(name), device));
        Self { gate, up, down: projection([width, 2 * width], 0.5, streams.named("down"), device) }
    }

    /// `residual` plus the MLP of `x`.
    pub fn forward(&self, x: Tensor<3>, residual: Tensor<3>) -> Tensor<3> {
        let inner =
            swiglu(self.gate.forward(x.clone(), None, Precision::F32), self.up.forward(x, None, Precision::F32));
        self.down.forward(inner, Some(residual), Precision::F32)
    }
}
