use burn::module::Param;
use burn::prelude::*;
use tacit_core::Streams;
use tacit_core::parameters::normal;
use tacit_ops::internal::{Affine, Again, LowRank, is_recomputing, recompute_from};
use tacit_ops::{Precision, layer_norm, rms_norm};

use crate::table::Table;
use crate::{BackboneConfig, NormKind};

/// A linear layer on the fused kernel, with room for a low-rank adapter.
#[derive(Module, Debug)]
pub struct Linear {
    /// `[outputs, inputs]`, as PyTorch stores it.
    weight: Table,
    bias: Option<Param<Tensor<1>>>,
    lora: Option<Adapter>,
}

/// Adds `scale · up · down` to a weight.
#[derive(Module, Debug)]
struct Adapter {
    down: Param<Tensor<2>>,
    up: Param<Tensor<2>>,
    #[module(skip)]
    scale: f64,
}

impl Linear {
    /// A layer whose weights `[outputs, inputs]` are drawn with the standard deviation `std`.
    pub fn new(dims: [usize; 2], bias: bool, std: f64, streams: Streams, device: &Device) -> Self {
        Self::of(Table::drawn(dims, std, streams, device), bias)
    }

    pub(crate) fn of(weight: Table, bias: bool) -> Self {
        let bias = bias.then(|| Param::from_tensor(Tensor::zeros([weight.weight().dims()[0]], &weight.device())));
        Self { weight, bias, lora: None }
    }

    /// `x · weightᵀ + bias + residual`. An adapter's dense weight is never built.
    pub fn forward<const D: usize>(
        &self,
        x: Tensor<D>,
        residual: Option<Tensor<D>>,
        precision: Precision,
    ) -> Tensor<D> {
        self.apply(x, None, residual, precision)
    }

    /// The same, given the way to compute `x` again.
    pub(crate) fn apply<const D: usize>(
        &self,
        x: Tensor<D>,
        again: Option<Again>,
        residual: Option<Tensor<D>>,
        precision: Precision,
    ) -> Tensor<D> {
        if !self.weight.is_sharded() || is_recomputing() {
            let inputs = x.shape().num_elements();
            let y = self.affine().apply(x, again, residual, precision);
            crate::ledger::note_layer(inputs, &y);
            return y;
        }
        // The gathered weight is let go, and the backward pass gathers it again.
        let y =
            recompute_from(self, vec![x], move |layer, x| layer.affine().apply(x[0].clone(), None, None, precision));
        residual.into_iter().fold(y, |y, residual| y + residual)
    }

    fn affine(&self) -> Affine {
        let factors = |Adapter { down, up, scale }: &Adapter| LowRank { down: down.val(), up: up.val(), scale: *scale };
        let bias = self.bias.as_ref().map(Param::val);
        Affine { weight: self.weight.weight(), bias, adapter: self.lora.as_ref().map(factors) }
    }

    pub(crate) fn is_compact(&self) -> bool {
        self.weight.is_compact()
    }

    /// Adds an adapter that at first changes nothing. Its spread is that of PEFT's.
    pub(crate) fn adapt(&mut self, rank: usize, scale: f64, streams: Streams) {
        let [outputs, inputs] = self.weight.weight().dims();
        let device = self.weight.device();
        let down = normal([rank, inputs], (3.0 * inputs as f64).powf(-0.5), streams, &device);
        self.lora = Some(Adapter { down, up: normal([outputs, rank], 0.0, streams, &device), scale });
    }

    pub(crate) fn merge(&mut self) {
        let mut weight = self.weight.clone().into_param();
        if let Some(Adapter { down, up, scale }) = self.lora.take() {
            weight = weight.map(|weight| (weight + up.val().matmul(down.val()) * scale).detach());
        }
        self.weight = Table::Dense(weight);
    }
}

#[derive(Module, Debug)]
pub struct Norm {
    weight: Param<Tensor<1>>,
    bias: Option<Param<Tensor<1>>>,
}

impl Norm {
    pub fn new(width: usize, config: &BackboneConfig, device: &Device) -> Self {
        Self {
            weight: Param::from_tensor(Tensor::ones([width], device)),
            bias: (config.norm == NormKind::Layer).then(|| Param::from_tensor(Tensor::zeros([width], device))),
        }
    }

    pub fn forward<const D: usize>(&self, x: Tensor<D>, config: &BackboneConfig) -> Tensor<D> {
        normalise(x, self.weight.val(), self.bias.as_ref().map(Param::val), config)
    }

    /// The same with `added` `[batch, 1, width]` on top of its scale.
    pub fn rescaled(&self, x: Tensor<3>, added: Tensor<3>, config: &BackboneConfig) -> Tensor<3> {
        let ones = Tensor::ones([x.dims()[2]], &x.device());
        self.forward(x.clone(), config) + normalise(x, ones, None, config) * added
    }
}

fn normalise<const D: usize>(
    x: Tensor<D>,
    weight: Tensor<1>,
    bias: Option<Tensor<1>>,
    config: &BackboneConfig,
) -> Tensor<D> {
    let epsilon = config.norm_epsilon as f32;
    match config.norm {
        NormKind::Layer => layer_norm(x, weight, bias, epsilon),
        NormKind::Rms => rms_norm(x, weight, epsilon),
    }
}
