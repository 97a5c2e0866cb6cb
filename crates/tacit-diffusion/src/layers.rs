//! The parts that denoisers and their encoders are made of. Tensors are `[batch, slots, width]`.

use burn::prelude::*;
use tacit_backbone::{KeyValues, Linear, Precision};
use tacit_core::Streams;
use tacit_ops::{Mask, attention, rms_norm, swiglu};

/// A linear layer `[outputs, inputs]` with a bias, which at first multiplies the size of its input by `gain`.
pub fn projection(dims: [usize; 2], gain: f64, streams: Streams, device: &Device) -> Linear {
    Linear::new(dims, true, gain / (dims[1] as f64).sqrt(), streams, device)
}

/// RMSNorm without a learned scale.
pub fn normalised<const D: usize>(x: Tensor<D>) -> Tensor<D> {
    let ones = Tensor::ones([x.dims()[D - 1]], &x.device().without_autodiff());
    rms_norm(x, ones, 1e-6)
}

/// Attention from some slots to others, or to themselves.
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
    /// From slots of `width` channels to slots of `source_width`. With a `gain` of 0 it adds nothing at first.
    pub fn new([width, source_width]: [usize; 2], heads: usize, gain: f64, streams: Streams, device: &Device) -> Self {
        let layer = |name, inputs, gain| projection([width, inputs], gain, streams.named(name), device);
        let [key, value] = ["key", "value"].map(|name| layer(name, source_width, 1.0));
        Self { query: layer("query", width, 1.0), key, value, output: layer("output", width, gain), heads }
    }

    /// The same with its keys' weights starting as its queries', so that a slot at first attends to those like it.
    pub fn alike(width: usize, heads: usize, gain: f64, streams: Streams, device: &Device) -> Self {
        let key = projection([width, width], 1.0, streams.named("query"), device);
        Self { key, ..Self::new([width; 2], heads, gain, streams, device) }
    }

    /// The keys and values of the slots that are attended to.
    pub fn memory(&self, source: Tensor<3>) -> KeyValues {
        let keys = self.key.forward(source.clone(), None, Precision::F32);
        KeyValues::new(keys, self.value.forward(source, None, Precision::F32))
    }

    /// `residual` plus what `x` finds in `memory`. Without a mask it sees all of that.
    pub fn forward(&self, x: Tensor<3>, memory: &[KeyValues], mask: Option<&Mask>, residual: Tensor<3>) -> Tensor<3> {
        let dims = [x.dims()[0], x.dims()[1], memory.iter().map(|part| part.keys.dims()[1]).sum()];
        let mask = mask.cloned().unwrap_or_else(|| Mask::new(dims, vec![true; dims.iter().product()]));
        let mixed = attention(self.query.forward(x, None, Precision::F32), memory, self.heads, &mask, None);
        self.output.forward(mixed, Some(residual), Precision::F32)
    }
}

/// An MLP with a SiLU gate.
#[derive(Module, Debug)]
pub struct FeedForward {
    gate: Linear,
    up: Linear,
    down: Linear,
}

impl FeedForward {
    /// One with twice `width` channels inside.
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
