use burn::prelude::*;
use tacit_core::Streams;
use tacit_ops::{
    Dropout, KeyValues, Precision, Rotation, attention, dropout, gather_rows, gelu, gelu_erf, recompute, rope, swiglu,
};

use crate::grid::Queries;
use crate::layers::{Linear, Norm};
use crate::{Activation, BackboneConfig, Bias, Hooks, NormPlacement, Projection, SidePath, Sublayer};

/// Attention, then an MLP, each on a residual branch.
#[derive(Module, Debug)]
pub struct Block {
    attention_norm: Norm,
    query: Linear,
    key: Linear,
    value: Linear,
    query_norm: Option<Norm>,
    key_norm: Option<Norm>,
    output: Linear,
    mlp: Mlp,
}

#[derive(Module, Debug)]
pub struct Mlp {
    norm: Norm,
    gate: Option<Linear>,
    up: Linear,
    down: Linear,
}

/// The settings of one block in one pass.
#[derive(Clone, Copy)]
pub struct BlockSettings<'a> {
    pub config: &'a BackboneConfig,
    pub precision: Precision,
    pub layer: usize,
    pub dropout: Option<Streams>,
    pub hooks: Option<&'a dyn Hooks>,
}

/// What a block's slots attend to, and which of them do.
pub struct AttentionInputs<'a> {
    pub queries: &'a Queries,
    pub key_rotation: Option<&'a Rotation>,
    pub cached: Vec<KeyValues>,
    pub extra: Option<KeyValues>,
}

impl Block {
    pub fn new(config: &BackboneConfig, streams: Streams, device: &Device) -> Self {
        let width = config.width;
        let head = config.head_channels();
        let layer = |name, dims, bias| Linear::new(dims, bias, config.init_std, streams.named(name), device);
        let qkv_bias = config.bias != Bias::None;
        let mlp_bias = config.bias == Bias::All;
        Self {
            attention_norm: Norm::new(width, config, device),
            query: layer("query", [config.heads * head, width], qkv_bias),
            key: layer("key", [config.key_heads() * head, width], qkv_bias),
            value: layer("value", [config.key_heads() * head, width], qkv_bias),
            query_norm: config.query_key_norm.then(|| Norm::new(head, config, device)),
            key_norm: config.query_key_norm.then(|| Norm::new(head, config, device)),
            output: layer("output", [width, config.heads * head], mlp_bias || config.bias == Bias::Attention),
            mlp: Mlp::new(width, config, streams, device),
        }
    }

    pub fn projections(&mut self) -> impl Iterator<Item = (Projection, &mut Linear)> {
        use Projection::*;
        let Self { query, key, value, output, mlp: Mlp { gate, up, down, .. }, .. } = self;
        [(Query, query), (Key, key), (Value, value), (Output, output), (Up, up), (Down, down)]
            .into_iter()
            .chain(gate.iter_mut().map(|gate| (Gate, gate)))
    }

    /// Takes `[batch, slots, width]`. Returns `[batch, queries, width]`, and the slots' keys and values.
    pub fn forward(
        &self,
        x: Tensor<3>,
        inputs: &AttentionInputs<'_>,
        settings: BlockSettings<'_>,
    ) -> (Tensor<3>, KeyValues) {
        let BlockSettings { config, precision, layer, dropout, hooks } = settings;
        let [batch, count, _] = inputs.queries.mask.dims();
        let pick = |x| {
            inputs
                .queries
                .picks
                .iter()
                .fold(x, |x: Tensor<3>, picks| gather_rows(x, picks).reshape([batch, count, config.width]))
        };

        let normed = settings.norm(NormPlacement::Pre, &self.attention_norm, Sublayer::Attention, x.clone());
        let hooked = |projection, linear: &Linear| {
            let project = |x| linear.forward(x, None, precision);
            hooks.map_or_else(
                || project(normed.clone()),
                |hooks| hooks.key_value(layer, projection, normed.clone(), &project),
            )
        };
        let keys = settings.by_head(&self.key_norm, inputs.key_rotation, hooked(Projection::Key, &self.key));
        let own = KeyValues::new(keys, hooked(Projection::Value, &self.value));
        let memory: Vec<_> = inputs.cached.iter().chain([&own]).chain(&inputs.extra).cloned().collect();
        let queries = self.query.forward(pick(normed), None, precision);
        let queries = settings.by_head(&self.query_norm, inputs.queries.rotation.as_ref(), queries);
        let mixed = attention(queries, &memory, config.heads, &inputs.queries.mask, settings.draw("weights"));
        let x = settings.join(&self.output, mixed, pick(x), "attention");
        let x = settings.norm(NormPlacement::Post, &self.attention_norm, Sublayer::Attention, x);

        // Hooks are borrowed, so they cannot wait for the backward pass.
        if !config.activation_checkpointing || hooks.is_some() {
            return (self.mlp.forward(x, settings), own);
        }
        let config = config.clone();
        (
            recompute(&self.mlp, x, move |mlp, x| {
                mlp.forward(x, BlockSettings { config: &config, precision, layer, dropout, hooks: None })
            }),
            own,
        )
    }
}

impl Block {
    /// The block for slots that attend to `memory` alone, and make no keys or values.
    pub fn beside(
        &self,
        x: Tensor<3>,
        queries: &Queries,
        memory: &[KeyValues],
        settings: BlockSettings<'_>,
        path: &dyn SidePath,
    ) -> Tensor<3> {
        let project = |projection, linear: &Linear, x: Tensor<3>| {
            linear.forward(x.clone(), path.correction(settings.layer, projection, x), settings.precision)
        };
        let half = |x: Tensor<3>, norm, sublayer, branch: &dyn Fn(Tensor<3>) -> Tensor<3>| {
            let output = branch(settings.norm(NormPlacement::Pre, norm, sublayer, x.clone()));
            settings.norm(NormPlacement::Post, norm, sublayer, x + path.branch(settings.layer, sublayer, output))
        };
        let x = half(x, &self.attention_norm, Sublayer::Attention, &|normed| {
            let asked = project(Projection::Query, &self.query, normed);
            let asked = settings.by_head(&self.query_norm, queries.rotation.as_ref(), asked);
            project(
                Projection::Output,
                &self.output,
                attention(asked, memory, settings.config.heads, &queries.mask, None),
            )
        });
        half(x, &self.mlp.norm, Sublayer::Mlp, &|normed| {
            let inner =
                self.mlp.activate(settings.config, |projection, linear| project(projection, linear, normed.clone()));
            project(Projection::Down, &self.mlp.down, inner)
        })
    }
}

impl Mlp {
    pub fn new(width: usize, config: &BackboneConfig, streams: Streams, device: &Device) -> Self {
        let inner = config.inner_width();
        let bias = config.bias == Bias::All;
        let layer = |name, dims| Linear::new(dims, bias, config.init_std, streams.named(name), device);
        Self {
            norm: Norm::new(width, config, device),
            gate: config.activation.is_gated().then(|| layer("gate", [inner, width])),
            up: layer("up", [inner, width]),
            down: layer("down", [width, inner]),
        }
    }

    fn activate(&self, config: &BackboneConfig, project: impl Fn(Projection, &Linear) -> Tensor<3>) -> Tensor<3> {
        let up = project(Projection::Up, &self.up);
        match (self.gate.as_ref().map(|gate| project(Projection::Gate, gate)), config.activation) {
            (Some(gate), Activation::Swiglu) => swiglu(gate, up),
            (Some(gate), _) => gelu(gate) * up,
            (None, Activation::GeluErf) => gelu_erf(up),
            (None, _) => gelu(up),
        }
    }

    pub fn forward(&self, x: Tensor<3>, settings: BlockSettings<'_>) -> Tensor<3> {
        let normed = settings.norm(NormPlacement::Pre, &self.norm, Sublayer::Mlp, x.clone());
        let inner = self.activate(settings.config, |_, layer| layer.forward(normed.clone(), None, settings.precision));
        settings.norm(NormPlacement::Post, &self.norm, Sublayer::Mlp, settings.join(&self.down, inner, x, "mlp"))
    }
}

impl BlockSettings<'_> {
    /// Normalises and rotates each head's queries or keys.
    fn by_head(&self, norm: &Option<Norm>, rotation: Option<&Rotation>, x: Tensor<3>) -> Tensor<3> {
        let dims = x.dims();
        let channels = self.config.head_channels() as i64;
        let x = norm.iter().fold(x, |x, norm| norm.forward(x.reshape([-1, channels]), self.config).reshape(dims));
        rotation.into_iter().fold(x, rope)
    }

    /// Normalises `x` if this model does so at `placement`.
    fn norm(&self, placement: NormPlacement, norm: &Norm, sublayer: Sublayer, x: Tensor<3>) -> Tensor<3> {
        if placement != self.config.norm_placement {
            return x;
        }
        let Some(hooks) = self.hooks else { return norm.forward(x, self.config) };
        let normed = match hooks.norm_scale(self.layer, sublayer) {
            Some(added) => norm.rescaled(x, added, self.config),
            None => norm.forward(x, self.config),
        };
        hooks.normed(self.layer, sublayer, normed)
    }

    fn draw(&self, place: &str) -> Option<Dropout> {
        self.dropout.map(|streams| streams.named(place).dropout(self.config.dropout))
    }

    /// `residual + dropout(layer(x))`.
    fn join(&self, layer: &Linear, x: Tensor<3>, residual: Tensor<3>, place: &str) -> Tensor<3> {
        match self.draw(place) {
            Some(draw) => dropout(layer.forward(x, None, self.precision), draw, Some(residual)),
            None => layer.forward(x, Some(residual), self.precision),
        }
    }
}
