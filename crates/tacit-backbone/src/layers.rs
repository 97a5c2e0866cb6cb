use burn::module::Param;
use burn::prelude::*;
use tacit_core::Streams;
use tacit_core::parameters::normal;
use tacit_ops::{Precision, layer_norm, linear, rms_norm};

use crate::{BackboneConfig, NormKind};

/// A linear layer on the fused kernel.
#[derive(Module, Debug)]
pub struct Linear {
    /// `[outputs, inputs]`, as PyTorch stores it.
    weight: Param<Tensor<2>>,
    bias: Option<Param<Tensor<1>>>,
}

impl Linear {
    /// A layer that starts as those of a backbone with this `config` do.
    pub fn new(inputs: usize, outputs: usize, config: &BackboneConfig, streams: Streams, device: &Device) -> Self {
        Self {
            weight: normal([outputs, inputs], config.init_std, streams, device),
            bias: config.bias.then(|| Param::from_tensor(Tensor::zeros([outputs], device))),
        }
    }

    /// `x · weightᵀ + bias + residual`.
    pub fn forward<const D: usize>(
        &self,
        x: Tensor<D>,
        residual: Option<Tensor<D>>,
        precision: Precision,
    ) -> Tensor<D> {
        linear(x, self.weight.val(), self.bias.as_ref().map(Param::val), residual, precision)
    }
}

#[derive(Module, Debug)]
pub struct Norm {
    weight: Param<Tensor<1>>,
    bias: Option<Param<Tensor<1>>>,
}

impl Norm {
    pub fn new(config: &BackboneConfig, device: &Device) -> Self {
        Self {
            weight: Param::from_tensor(Tensor::ones([config.width], device)),
            bias: (config.norm == NormKind::Layer).then(|| Param::from_tensor(Tensor::zeros([config.width], device))),
        }
    }

    pub fn forward<const D: usize>(&self, x: Tensor<D>, config: &BackboneConfig) -> Tensor<D> {
        let epsilon = config.norm_epsilon as f32;
        match config.norm {
            NormKind::Layer => layer_norm(x, self.weight.val(), self.bias.as_ref().map(Param::val), epsilon),
            NormKind::Rms => rms_norm(x, self.weight.val(), epsilon),
        }
    }
}
