use burn::module::Param;
use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_backbone::{Linear, Precision};
use tacit_core::parameters::normal;
use tacit_core::{Result, Streams, require, require_within};

use crate::{Attention, FeedForward, normalised, projection};

/// The size of a [`Transformer`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct TransformerConfig {
    /// The number of blocks.
    pub layers: usize,
    /// The hidden size.
    #[doc(alias = "hidden_size")]
    pub width: usize,
    /// Attention heads.
    pub heads: usize,
}

impl TransformerConfig {
    /// A config with these sizes.
    pub const fn new(layers: usize, width: usize, heads: usize) -> Self {
        Self { layers, width, heads }
    }

    /// Refuses values that are out of range. `key` names this config in messages.
    pub fn check(&self, key: &str) -> Result<()> {
        require_within!(format!("{key}.layers"), self.layers, 1..=64);
        require_within!(format!("{key}.width"), self.width, 1..=8192);
        require_within!(format!("{key}.heads"), self.heads, 1..=self.width);
        require!(self.width.is_multiple_of(self.heads), "{key}.heads does not divide {key}.width; use a divisor");
        Ok(())
    }

    /// A transformer for sequences of length `slots`. With length 1 it has no attention, and is a residual MLP.
    pub fn init(&self, slots: usize, streams: Streams, device: &Device) -> Transformer {
        let width = self.width;
        let norm = || AdaptiveNorm { scale: projection([width, width], 0.0, streams, device) };
        let block = |streams: Streams| Block {
            attention_norm: (slots > 1).then(norm),
            attention: (slots > 1).then(|| Attention::new([width; 2], self.heads, 0.5, streams, device)),
            mlp_norm: norm(),
            mlp: FeedForward::new(width, streams, device),
        };
        Transformer {
            positions: normal([1, slots, width], 0.5, streams.named("positions"), device),
            blocks: (0..self.layers as u64).map(|layer| block(streams.at(layer))).collect(),
            final_norm: norm(),
        }
    }
}

/// A transformer encoder conditioned on time: the time embedding is added to the input, and scales every RMSNorm.
#[doc(alias = "DiT")]
#[derive(Module, Debug)]
pub struct Transformer {
    positions: Param<Tensor<3>>,
    blocks: Vec<Block>,
    final_norm: AdaptiveNorm,
}

#[derive(Module, Debug)]
struct Block {
    attention_norm: Option<AdaptiveNorm>,
    attention: Option<Attention>,
    mlp_norm: AdaptiveNorm,
    mlp: FeedForward,
}

#[derive(Module, Debug)]
struct AdaptiveNorm {
    scale: Linear,
}

impl AdaptiveNorm {
    fn forward(&self, x: Tensor<3>, time: &Tensor<3>) -> Tensor<3> {
        normalised(x) * (self.scale.forward(time.clone(), None, Precision::F32) + 1.0)
    }
}

impl Transformer {
    /// Takes and returns `[batch, slots, width]`. `time` is each row's embedded time, `[batch, width]`.
    pub fn forward(&self, x: Tensor<3>, time: Tensor<2>) -> Tensor<3> {
        let time = time.unsqueeze_dim::<3>(1);
        let mut x = x + self.positions.val() + time.clone();
        for block in &self.blocks {
            if let (Some(norm), Some(attention)) = (&block.attention_norm, &block.attention) {
                let normed = norm.forward(x.clone(), &time);
                x = attention.forward(normed.clone(), &[attention.memory(normed)], None, x);
            }
            x = block.mlp.forward(block.mlp_norm.forward(x.clone(), &time), x);
        }
        self.final_norm.forward(x, &time)
    }
}
