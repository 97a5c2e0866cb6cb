use burn::prelude::*;
use tacit_core::Streams;
use tacit_ops::internal::{Again, Ragged, attention_in, lean_swiglu, ragged_dropout};
use tacit_ops::{Dropout, KeyValues, Precision, Rotation, gather_rows, gelu, gelu_erf, recompute, rope};

use crate::grid::Queries;
use crate::layers::{Linear, Norm};
use crate::optional::Optional;
use crate::table::Maker;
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
    gate: Optional<Linear>,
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
    /// Where the queries' rows are, if they are packed.
    pub rows: Option<&'a Ragged>,
    pub hooks: Option<&'a dyn Hooks>,
}

/// What a block's slots attend to, and which of them do.
pub struct AttentionInputs<'a> {
    pub queries: &'a Queries,
    pub key_rotation: Option<&'a Rotation>,
    /// Where the input's rows are, if they are packed.
    pub key_rows: Option<&'a Ragged>,
    pub cached: Vec<KeyValues>,
    pub extra: Option<KeyValues>,
}

impl Block {
    pub fn new(config: &BackboneConfig, make: Maker<'_>, device: &Device) -> Self {
        let width = config.width;
        let head = config.head_channels();
        let mut layer = |name, dims, bias| Linear::of(make(name, dims), bias);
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
            mlp: Mlp::new(width, config, make, device),
        }
    }

    pub fn projections(&mut self) -> impl Iterator<Item = (Projection, &mut Linear)> {
        use Projection::*;
        let Self { query, key, value, output, mlp: Mlp { gate, up, down, .. }, .. } = self;
        [(Query, query), (Key, key), (Value, value), (Output, output), (Up, up), (Down, down)]
            .into_iter()
            .chain(gate.0.iter_mut().map(|gate| (Gate, gate)))
    }

    /// Takes `[batch, slots, width]`. Returns `[batch, queries, width]`, and the slots' keys and values.
    pub fn forward(
        &self,
        x: Tensor<3>,
        inputs: &AttentionInputs<'_>,
        settings: BlockSettings<'_>,
    ) -> (Tensor<3>, KeyValues) {
        let BlockSettings { config, precision, layer, dropout, rows, hooks } = settings;
        let Queries { picks, packing, rotation, mask } = inputs.queries;
        let pick = |x| picks.iter().fold(x, |x: Tensor<3>, picks| packing.shaped(gather_rows(x, picks)));

        let normed = settings.norm(NormPlacement::Pre, &self.attention_norm, Sublayer::Attention, x.clone());
        let again = settings.norm_again(&self.attention_norm, &self.query, &x);
        let hooked = |projection, linear: &Linear| match hooks {
            Some(hooks) => hooks.key_value(layer, projection, normed.clone(), &|x| linear.forward(x, None, precision)),
            None => linear.affine().apply(normed.clone(), again.clone(), None, precision),
        };
        let keys = settings.by_head(&self.key_norm, inputs.key_rotation, hooked(Projection::Key, &self.key));
        let own = KeyValues::new(keys, hooked(Projection::Value, &self.value)).with_rows(inputs.key_rows.cloned());
        let memory: Vec<_> = inputs.cached.iter().chain([&own]).chain(&inputs.extra).cloned().collect();
        let queries = self.query.affine().apply(pick(normed), again.filter(|_| picks.is_none()), None, precision);
        let queries = settings.by_head(&self.query_norm, rotation.as_ref(), queries);
        let mixed = attention_in(precision, queries, &memory, config.heads, mask, settings.draw("weights"));
        let x = settings.join(&self.output, (mixed, None), pick(x), "attention");
        let x = settings.norm(NormPlacement::Post, &self.attention_norm, Sublayer::Attention, x);

        // Hooks are borrowed, so they cannot wait for the backward pass.
        if !config.activation_checkpointing || hooks.is_some() {
            return (self.mlp.forward(x, settings), own);
        }
        let config = config.clone();
        let rows = rows.cloned();
        let forward = move |mlp: &Mlp, x| {
            mlp.forward(
                x,
                BlockSettings { config: &config, precision, layer, dropout, rows: rows.as_ref(), hooks: None },
            )
        };
        (recompute(&self.mlp, x, forward), own)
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
                attention_in(settings.precision, asked, memory, settings.config.heads, &queries.mask, None),
            )
        });
        half(x, &self.mlp.norm, Sublayer::Mlp, &|normed| {
            let (inner, _) =
                self.mlp.activate(settings, |projection, linear| project(projection, linear, normed.clone()));
            project(Projection::Down, &self.mlp.down, inner)
        })
    }
}

impl Mlp {
    pub fn new(width: usize, config: &BackboneConfig, make: Maker<'_>, device: &Device) -> Self {
        let inner = config.inner_width();
        let bias = config.bias == Bias::All;
        let mut layer = |name, dims| Linear::of(make(name, dims), bias);
        Self {
            norm: Norm::new(width, config, device),
            gate: Optional(config.activation.is_gated().then(|| layer("gate", [inner, width]))),
            up: layer("up", [inner, width]),
            down: layer("down", [width, inner]),
        }
    }

    /// The input of `down`, and the way to compute it again where that is worth its time.
    fn activate(
        &self,
        settings: BlockSettings<'_>,
        project: impl Fn(Projection, &Linear) -> Tensor<3>,
    ) -> (Tensor<3>, Option<Again>) {
        let up = project(Projection::Up, &self.up);
        match (self.gate.0.as_ref().map(|gate| project(Projection::Gate, gate)), settings.config.activation) {
            (Some(gate), Activation::Swiglu) => {
                let rounds = settings.precision == Precision::Bf16 && settings.precision.is_available(&up.device());
                let (inner, again) = lean_swiglu(gate, up, rounds);
                (inner, again.filter(|_| self.down.is_compact()))
            }
            (Some(gate), _) => (gelu(gate) * up, None),
            (None, Activation::GeluErf) => (gelu_erf(up), None),
            (None, _) => (gelu(up), None),
        }
    }

    pub fn forward(&self, x: Tensor<3>, settings: BlockSettings<'_>) -> Tensor<3> {
        let normed = settings.norm(NormPlacement::Pre, &self.norm, Sublayer::Mlp, x.clone());
        let again = settings.norm_again(&self.norm, &self.up, &x);
        let project = |_, layer: &Linear| layer.affine().apply(normed.clone(), again.clone(), None, settings.precision);
        let x = settings.join(&self.down, self.activate(settings, project), x, "mlp");
        settings.norm(NormPlacement::Post, &self.norm, Sublayer::Mlp, x)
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

    /// The way to normalise `x` again for the backward pass of `layer`. Compact weights say that memory is short.
    fn norm_again(&self, norm: &Norm, layer: &Linear, x: &Tensor<3>) -> Option<Again> {
        let is_plain = self.hooks.is_none() && self.config.norm_placement == NormPlacement::Pre;
        (is_plain && layer.is_compact() && x.is_autodiff()).then(|| {
            let (norm, x, config) = (norm.valid(), x.clone().without_autodiff(), self.config.clone());
            Again::new(move || norm.forward(x, &config))
        })
    }

    fn draw(&self, place: &str) -> Option<Dropout> {
        self.dropout.map(|streams| streams.named(place).dropout(self.config.dropout))
    }

    /// `residual + dropout(layer(x))`.
    fn join(
        &self,
        layer: &Linear,
        (x, again): (Tensor<3>, Option<Again>),
        residual: Tensor<3>,
        place: &str,
    ) -> Tensor<3> {
        let project = |residual| layer.affine().apply(x, again, residual, self.precision);
        match self.draw(place) {
            Some(draw) => ragged_dropout(project(None), self.rows, draw, Some(residual)),
            None => project(Some(residual)),
        }
    }
}
