//! The steps of a block that depend on its config and its pass: norms, hooks and dropout.

use burn::prelude::*;
use tacit_core::Streams;
use tacit_ops::internal::{Again, Ragged, Scoring, ragged_dropout};
use tacit_ops::{Dropout, Precision, Rotation, rope};

use super::Lean;
use crate::layers::{Linear, Norm};
use crate::{BackboneConfig, Hooks, NormPlacement, Projection, Sublayer};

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

/// Settings without hooks, which can wait for the backward pass.
#[derive(Clone)]
pub struct KeptSettings {
    config: BackboneConfig,
    precision: Precision,
    layer: usize,
    dropout: Option<Streams>,
    rows: Option<Ragged>,
}

impl KeptSettings {
    pub fn borrowed(&self) -> BlockSettings<'_> {
        let Self { ref config, precision, layer, dropout, ref rows } = *self;
        BlockSettings { config, precision, layer, dropout, rows: rows.as_ref(), hooks: None }
    }
}

/// A branch's norm, and the second one of a sandwich.
pub type Norms<'a> = (&'a Norm, &'a Option<Norm>);

impl BlockSettings<'_> {
    /// Whether the block can be run again later. Hooks are borrowed, so only the tensors that they give can be kept.
    pub fn can_wait(&self) -> bool {
        self.hooks.is_none_or(Hooks::only_scales_within_blocks)
    }

    pub(super) fn kept(&self) -> KeptSettings {
        let Self { config, precision, layer, dropout, rows, .. } = *self;
        KeptSettings { config: config.clone(), precision, layer, dropout, rows: rows.cloned() }
    }

    pub(super) fn scoring(&self) -> Scoring {
        let given = |value: f64| (value > 0.0).then_some(value as f32);
        let BackboneConfig { attention_scale, attention_cap, .. } = *self.config;
        Scoring { precision: self.precision, scale: given(attention_scale), cap: given(attention_cap) }
    }

    /// Normalises and rotates each head's queries or keys.
    pub(super) fn by_head(&self, norm: &Option<Norm>, rotation: Option<&Rotation>, x: Tensor<3>) -> Tensor<3> {
        let dims = x.dims();
        let channels = if self.config.norm_across_heads { dims[2] } else { self.config.head_channels() } as i64;
        let x = norm.iter().fold(x, |x, norm| norm.forward(x.reshape([-1, channels]), self.config).reshape(dims));
        rotation.into_iter().fold(x, rope)
    }

    /// The keys or the values of a normalised input.
    pub(super) fn hooked(&self, projection: Projection, linear: &Linear, (normed, again): Lean) -> Tensor<3> {
        match self.hooks {
            Some(hooks) => {
                hooks.key_value(self.layer, projection, normed, &|x| linear.forward(x, None, self.precision))
            }
            None => linear.apply(normed, again, None, self.precision),
        }
    }

    fn is_pre_norm(&self) -> bool {
        matches!(self.config.norm_placement, NormPlacement::Pre | NormPlacement::Sandwich)
    }

    pub(super) fn before_branch(&self, norm: &Norm, sublayer: Sublayer, x: Tensor<3>) -> Tensor<3> {
        if self.is_pre_norm() { self.norm(norm, sublayer, x) } else { x }
    }

    pub(super) fn after_branch(&self, (norm, second): Norms<'_>, sublayer: Sublayer, x: Tensor<3>) -> Tensor<3> {
        match second {
            Some(second) => second.forward(x, self.config),
            None if self.config.norm_placement == NormPlacement::Output => self.norm(norm, sublayer, x),
            None => x,
        }
    }

    pub(super) fn after_sum(&self, (norm, _): Norms<'_>, sublayer: Sublayer, x: Tensor<3>) -> Tensor<3> {
        if self.config.norm_placement == NormPlacement::Post { self.norm(norm, sublayer, x) } else { x }
    }

    fn norm(&self, norm: &Norm, sublayer: Sublayer, x: Tensor<3>) -> Tensor<3> {
        let Some(hooks) = self.hooks else { return norm.forward(x, self.config) };
        let normed = match hooks.norm_scale(self.layer, sublayer) {
            Some(added) => norm.rescaled(x, added, self.config),
            None => norm.forward(x, self.config),
        };
        hooks.normed(self.layer, sublayer, normed)
    }

    /// The input of the branch whose first layer is `layer`. Compact weights say that memory is short, so the backward
    /// pass then normalises `x` again.
    pub(super) fn lean_input(&self, norm: &Norm, sublayer: Sublayer, layer: &Linear, x: &Tensor<3>) -> Lean {
        let is_plain = self.hooks.is_none() && self.is_pre_norm();
        let again = (is_plain && layer.is_compact() && x.is_autodiff()).then(|| {
            let (norm, x, config) = (norm.valid(), x.clone().without_autodiff(), self.config.clone());
            Again::new(move || norm.forward(x, &config))
        });
        (self.before_branch(norm, sublayer, x.clone()), again)
    }

    pub(super) fn draw(&self, place: &str) -> Option<Dropout> {
        self.dropout.map(|streams| streams.named(place).dropout(self.config.dropout))
    }

    /// `residual + dropout(layer(x))`, with the norms that follow a branch.
    pub(super) fn join(
        &self,
        layer: &Linear,
        (x, again): Lean,
        residual: Tensor<3>,
        norms: Norms<'_>,
        sublayer: Sublayer,
    ) -> Tensor<3> {
        let project = |residual| layer.apply(x, again, residual, self.precision);
        let is_fused = matches!(self.config.norm_placement, NormPlacement::Pre | NormPlacement::Post);
        let sum = match self.draw(if sublayer == Sublayer::Mlp { "mlp" } else { "attention" }) {
            Some(draw) => {
                ragged_dropout(self.after_branch(norms, sublayer, project(None)), self.rows, draw, Some(residual))
            }
            None if is_fused => project(Some(residual)),
            None => residual + self.after_branch(norms, sublayer, project(None)),
        };
        self.after_sum(norms, sublayer, sum)
    }
}
