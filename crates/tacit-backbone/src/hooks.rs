//! The places inside a block where a method can change what is computed.

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_ops::KeyValues;

/// A linear layer of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Projection {
    /// The attention's queries.
    Query,
    /// Its keys.
    Key,
    /// Its values.
    Value,
    /// Its output.
    Output,
    /// The MLP's gate, where it has one.
    Gate,
    /// The MLP's way in.
    Up,
    /// The MLP's way out.
    Down,
}

/// A half of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sublayer {
    /// The attention.
    Attention,
    /// The MLP.
    Mlp,
}

/// Places where a method may step into a block. Tensors are `[batch, slots, width]`.
pub trait Hooks {
    /// Changes the input of the first block.
    fn embedded(&self, x: Tensor<3>) -> Tensor<3> {
        x
    }

    /// Changes the input of any block.
    fn block_input(&self, _layer: usize, x: Tensor<3>) -> Tensor<3> {
        x
    }

    /// What each row adds to the learned scale of a norm: `[batch, 1, width]`.
    fn norm_scale(&self, _layer: usize, _sublayer: Sublayer) -> Option<Tensor<3>> {
        None
    }

    /// Changes the output of a norm.
    fn normed(&self, _layer: usize, _sublayer: Sublayer, x: Tensor<3>) -> Tensor<3> {
        x
    }

    /// Computes the keys or the values of `x`. `project` is the block's own linear layer for them.
    fn key_value(
        &self,
        _layer: usize,
        _projection: Projection,
        x: Tensor<3>,
        project: &dyn Fn(Tensor<3>) -> Tensor<3>,
    ) -> Tensor<3> {
        project(x)
    }

    /// More keys and values, which every slot sees. They are not rotated and not cached.
    fn extra_memory(&self, _layer: usize) -> Option<KeyValues> {
        None
    }

    /// Whether they leave [`Self::normed`] and [`Self::key_value`] as they are. Only then can a block with these hooks
    /// be recomputed under `activation_checkpointing`. Default false.
    fn only_scales_within_blocks(&self) -> bool {
        false
    }

    /// These hooks for a batch without its padding, whose tensors are `[1, slots, width]`. Slot `i` is of the row
    /// `rows[i]`. With `None`, the default, uneven rows are padded, which is slower.
    ///
    /// What differs by row, as [`Self::norm_scale`] does, is then given for each slot: `[1, slots, width]`. The extra
    /// memory is still asked of `self`.
    fn packed(&self, _rows: &[usize]) -> Option<Box<dyn Hooks + '_>> {
        None
    }
}

/// How a side stream differs from the backbone, whose weights it uses. Of [`Hooks`], those of the norms apply.
pub trait SidePath: Hooks {
    /// What is added to the output of a linear layer whose input is `x`.
    fn correction(&self, layer: usize, projection: Projection, x: Tensor<3>) -> Option<Tensor<3>>;

    /// Changes what a half of a block adds to the stream.
    fn branch(&self, layer: usize, sublayer: Sublayer, output: Tensor<3>) -> Tensor<3>;
}
