use burn::prelude::*;
use tacit_core::Streams;
use tacit_ops::{Dropout, KeyValues, Precision, Rotation, attention, dropout, gather_rows, gelu, rope, swiglu};

use crate::grid::Queries;
use crate::layers::{Linear, Norm};
use crate::{Activation, BackboneConfig, Hooks, NormPlacement, Sublayer};

/// Attention, then an MLP, each on a residual branch.
#[derive(Module, Debug)]
pub struct Block {
    attention_norm: Norm,
    query: Linear,
    key: Linear,
    value: Linear,
    output: Linear,
    mlp_norm: Norm,
    gate: Option<Linear>,
    up: Linear,
    down: Linear,
}

/// All that a block needs besides its input.
pub struct Surroundings<'a> {
    pub config: &'a BackboneConfig,
    pub precision: Precision,
    pub layer: usize,
    pub queries: &'a Queries,
    pub key_rotation: Option<&'a Rotation>,
    pub cached: Vec<KeyValues>,
    pub extra: Option<KeyValues>,
    pub dropout: Option<Streams>,
    pub hooks: Option<&'a dyn Hooks>,
}

impl Block {
    pub fn new(config: &BackboneConfig, streams: Streams, device: &Device) -> Self {
        let (width, inner, key_width) = (config.width, config.inner_width(), config.key_heads() * config.head_size());
        let layer = |name, inputs, outputs| Linear::new(inputs, outputs, config, streams.named(name), device);
        Self {
            attention_norm: Norm::new(config, device),
            query: layer("query", width, width),
            key: layer("key", width, key_width),
            value: layer("value", width, key_width),
            output: layer("output", width, width),
            mlp_norm: Norm::new(config, device),
            gate: (config.activation == Activation::Swiglu).then(|| layer("gate", width, inner)),
            up: layer("up", width, inner),
            down: layer("down", inner, width),
        }
    }

    /// Takes `[batch, slots, width]`. Returns `[batch, queries, width]`, and the slots' keys and values.
    pub fn forward(&self, x: Tensor<3>, around: &Surroundings<'_>) -> (Tensor<3>, KeyValues) {
        let project = |layer: &Linear, x| layer.forward(x, None, around.precision);
        let rotate = |x, rotation: Option<&Rotation>| rotation.into_iter().fold(x, rope);

        let normed = around.norm(NormPlacement::Pre, &self.attention_norm, Sublayer::Attention, x.clone());
        let source = around.hooks.into_iter().fold(normed.clone(), |x, hooks| hooks.key_value_input(around.layer, x));
        let keys = rotate(project(&self.key, source.clone()), around.key_rotation);
        let own = KeyValues::new(keys, project(&self.value, source));
        let memory: Vec<_> = around.cached.iter().chain([&own]).chain(&around.extra).cloned().collect();
        let queries = rotate(project(&self.query, around.pick(normed)), around.queries.rotation.as_ref());
        let mixed = attention(queries, &memory, around.config.heads, &around.queries.mask, around.draw("weights"));
        let x = around.join(&self.output, mixed, around.pick(x), "attention");
        let x = around.norm(NormPlacement::Post, &self.attention_norm, Sublayer::Attention, x);

        let normed = around.norm(NormPlacement::Pre, &self.mlp_norm, Sublayer::Mlp, x.clone());
        let inner = match &self.gate {
            Some(gate) => swiglu(project(gate, normed.clone()), project(&self.up, normed)),
            None => gelu(project(&self.up, normed)),
        };
        let x = around.join(&self.down, inner, x, "mlp");
        (around.norm(NormPlacement::Post, &self.mlp_norm, Sublayer::Mlp, x), own)
    }
}

impl Surroundings<'_> {
    /// Normalises `x` if this model does so at `placement`.
    fn norm(&self, placement: NormPlacement, norm: &Norm, sublayer: Sublayer, x: Tensor<3>) -> Tensor<3> {
        if placement != self.config.norm_placement {
            return x;
        }
        self.hooks.into_iter().fold(norm.forward(x, self.config), |x, hooks| hooks.normed(self.layer, sublayer, x))
    }

    fn pick(&self, x: Tensor<3>) -> Tensor<3> {
        let ([batch, queries, _], width) = (self.queries.mask.dims(), self.config.width);
        self.queries.picks.iter().fold(x, |x, picks| gather_rows(x, picks).reshape([batch, queries, width]))
    }

    fn draw(&self, place: &str) -> Option<Dropout> {
        self.dropout.map(|streams| Dropout::new(self.config.dropout, streams.named(place).key()))
    }

    /// `residual + dropout(layer(x))`.
    fn join(&self, layer: &Linear, x: Tensor<3>, residual: Tensor<3>, place: &str) -> Tensor<3> {
        match self.draw(place) {
            Some(draw) => dropout(layer.forward(x, None, self.precision), draw, Some(residual)),
            None => layer.forward(x, Some(residual), self.precision),
        }
    }
}
