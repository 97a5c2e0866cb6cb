mod mlp;
mod recomputed;
mod settings;

use burn::prelude::*;
pub use mlp::Mlp;
pub use settings::BlockSettings;
use tacit_ops::internal::{Again, Ragged, attention_in};
use tacit_ops::{KeyValues, Rotation, gather_rows, is_cpu, recompute};

use crate::grid::Queries;
use crate::layers::{Linear, Norm};
use crate::table::Maker;
use crate::{BackboneConfig, Bias, NormPlacement, Projection, SidePath, Sublayer, ledger};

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
    /// The second norm of a sandwich.
    output_norm: Option<Norm>,
    mlp: Mlp,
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

impl AttentionInputs<'_> {
    fn memory_with(&self, own: &KeyValues) -> Vec<KeyValues> {
        self.cached.iter().chain([own]).chain(&self.extra).cloned().collect()
    }
}

/// The input of a layer, and the way to compute it again where that is worth its time.
type Lean = (Tensor<3>, Option<Again>);

impl Block {
    pub fn new(config: &BackboneConfig, make: Maker<'_>, device: &Device) -> Self {
        let width = config.width;
        let head = config.head_channels();
        let mut layer = |name, dims, bias| Linear::of(make(name, dims), bias);
        let qkv_bias = config.bias != Bias::None;
        let mlp_bias = config.bias == Bias::All;
        let head_norm = |heads: usize| {
            let channels = if config.norm_across_heads { heads * head } else { head };
            config.query_key_norm.then(|| Norm::new(channels, config, device))
        };
        Self {
            attention_norm: Norm::new(width, config, device),
            query: layer("query", [config.heads * head, width], qkv_bias),
            key: layer("key", [config.key_heads() * head, width], qkv_bias),
            value: layer("value", [config.key_heads() * head, width], qkv_bias),
            query_norm: head_norm(config.heads),
            key_norm: head_norm(config.key_heads()),
            output: layer("output", [width, config.heads * head], mlp_bias || config.bias == Bias::Attention),
            output_norm: (config.norm_placement == NormPlacement::Sandwich).then(|| Norm::new(width, config, device)),
            mlp: Mlp::new(width, config, make, device),
        }
    }

    pub fn projections(&mut self) -> impl Iterator<Item = (Projection, &mut Linear)> {
        use Projection::*;
        let Self { query, key, value, output, mlp, .. } = self;
        [(Query, query), (Key, key), (Value, value), (Output, output)].into_iter().chain(mlp.projections())
    }

    /// Takes `[batch, slots, width]`. Returns `[batch, queries, width]`, and the slots' keys and values.
    pub fn forward(
        &self,
        x: Tensor<3>,
        inputs: &AttentionInputs<'_>,
        settings: BlockSettings<'_>,
    ) -> (Tensor<3>, KeyValues) {
        let _counted = ledger::enter_block(&x, inputs.queries.mask.dims(), settings.config, settings.can_wait());
        let recomputes = settings.config.activation_checkpointing && x.is_autodiff();
        if recomputes && settings.can_wait() && !is_cpu(&x.device()) {
            return self.recomputed(x, inputs, settings);
        }
        let normed = self.normed(&x, settings);
        let keys = self.keys(normed.clone(), inputs.key_rotation, settings);
        let own = KeyValues::new(keys, self.values(normed.clone(), settings)).with_rows(inputs.key_rows.cloned());
        let (x, input) = self.attended(x, normed, inputs.queries, &inputs.memory_with(&own), settings);
        if !recomputes || settings.hooks.is_some() || settings.config.parallel_residual {
            return (self.mlp.beside(input, x, settings), own);
        }
        let kept = settings.kept();
        (recompute(&self.mlp, x, move |mlp, x| mlp.forward(x, kept.borrowed())), own)
    }

    fn normed(&self, x: &Tensor<3>, settings: BlockSettings<'_>) -> Lean {
        settings.lean_input(&self.attention_norm, Sublayer::Attention, &self.query, x)
    }

    fn keys(&self, normed: Lean, rotation: Option<&Rotation>, settings: BlockSettings<'_>) -> Tensor<3> {
        settings.by_head(&self.key_norm, rotation, settings.hooked(Projection::Key, &self.key, normed))
    }

    fn values(&self, normed: Lean, settings: BlockSettings<'_>) -> Tensor<3> {
        settings.hooked(Projection::Value, &self.value, normed)
    }

    /// The queries' stream after attention, and what their MLP reads.
    fn attended(
        &self,
        x: Tensor<3>,
        (normed, again): Lean,
        Queries { picks, packing, rotation, mask }: &Queries,
        memory: &[KeyValues],
        settings: BlockSettings<'_>,
    ) -> (Tensor<3>, Tensor<3>) {
        let pick = |x| picks.iter().fold(x, |x: Tensor<3>, picks| packing.shaped(gather_rows(x, picks)));
        let queries = self.query.apply(pick(normed), again.filter(|_| picks.is_none()), None, settings.precision);
        let queries = settings.by_head(&self.query_norm, rotation.as_ref(), queries);
        let heads = settings.config.heads;
        let mixed = attention_in(settings.scoring(), queries, memory, heads, mask, settings.draw("weights"));
        let before = pick(x);
        let norms = (&self.attention_norm, &self.output_norm);
        let after = settings.join(&self.output, (mixed, None), before.clone(), norms, Sublayer::Attention);
        (after.clone(), if settings.config.parallel_residual { before } else { after })
    }

    /// The block for slots that attend to `memory` alone, and make no keys or values.
    pub fn beside(
        &self,
        x: Tensor<3>,
        queries: &Queries,
        memory: &[KeyValues],
        settings: BlockSettings<'_>,
        path: &dyn SidePath,
    ) -> Tensor<3> {
        let _counted = ledger::enter_block(&x, queries.mask.dims(), settings.config, settings.can_wait());
        let project = |projection, linear: &Linear, x: Tensor<3>| {
            linear.forward(x.clone(), path.correction(settings.layer, projection, x), settings.precision)
        };
        let join = |residual: Tensor<3>, output, norms, sublayer| {
            let output = path.branch(settings.layer, sublayer, settings.after_branch(norms, sublayer, output));
            settings.after_sum(norms, sublayer, residual + output)
        };
        let normed = settings.before_branch(&self.attention_norm, Sublayer::Attention, x.clone());
        let asked = project(Projection::Query, &self.query, normed);
        let asked = settings.by_head(&self.query_norm, queries.rotation.as_ref(), asked);
        let mixed = attention_in(settings.scoring(), asked, memory, settings.config.heads, &queries.mask, None);
        let output = project(Projection::Output, &self.output, mixed);
        let after = join(x.clone(), output, (&self.attention_norm, &self.output_norm), Sublayer::Attention);

        let input = if settings.config.parallel_residual { x } else { after.clone() };
        let normed = settings.before_branch(self.mlp.norms().0, Sublayer::Mlp, input);
        join(after, self.mlp.through(normed, settings, project), self.mlp.norms(), Sublayer::Mlp)
    }
}
