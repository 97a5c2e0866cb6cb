//! Blocks without embeddings or a head, in which every slot sees every other.

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_core::{Result, Streams, require};
use tacit_ops::{Mask, Precision, transpose};

use crate::block::{AttentionInputs, Block, BlockSettings, Mlp};
use crate::grid::Queries;
use crate::layers::Norm;
use crate::packing::Packing;
use crate::rotary::LayerKind;
use crate::{BackboneConfig, NormPlacement};

/// How the slots of a [`Stack`] learn of each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Mixing {
    /// Attention, both ways.
    Attention,
    /// An MLP across the slots, for each channel.
    Mlp,
}

/// A function from states to states, for a network that calls it again and again.
#[derive(Module, Debug)]
pub struct Stack {
    blocks: Vec<Block>,
    mixers: Vec<Mixer>,
    final_norm: Option<Norm>,
    #[module(skip)]
    config: BackboneConfig,
}

#[derive(Module, Debug)]
struct Mixer {
    slots: Mlp,
    channels: Mlp,
}

impl BackboneConfig {
    /// This shape's blocks, for rows of `slots` states.
    pub fn init_stack(&self, mixing: Mixing, slots: usize, streams: Streams, device: &Device) -> Result<Stack> {
        self.check()?;
        require!(
            self.sliding_window == 0 && self.unrotated_layers.is_empty() && self.logit_cap == 0.0,
            "this method's blocks take no model.sliding_window, model.unrotated_layers or model.logit_cap; leave them out"
        );
        let layers = |kind| (0..self.layers as u64).filter(move |_| mixing == kind).map(|layer| streams.at(layer));
        let mixer = |streams: Streams| Mixer {
            slots: Mlp::new(slots, self, &mut self.drawing(streams.named("slots"), device), device),
            channels: Mlp::new(self.width, self, &mut self.drawing(streams, device), device),
        };
        Ok(Stack {
            blocks: layers(Mixing::Attention)
                .map(|streams| Block::new(self, &mut self.drawing(streams, device), device))
                .collect(),
            mixers: layers(Mixing::Mlp).map(mixer).collect(),
            final_norm: (self.norm_placement != NormPlacement::Post).then(|| Norm::new(self.width, self, device)),
            config: self.clone(),
        })
    }
}

impl Stack {
    /// Takes and returns `[batch, slots, width]`. A slot's index is its rotary position.
    pub fn forward(&self, mut x: Tensor<3>, dropout: Option<Streams>, precision: Precision) -> Tensor<3> {
        let [batch, slots, _] = x.dims();
        let config = &self.config;
        let settings = |layer: usize| {
            let dropout = dropout.filter(|_| config.dropout > 0.0).map(|streams| streams.at(layer as u64));
            BlockSettings { config, precision, layer, dropout, rows: None, hooks: None }
        };
        for (layer, mixer) in self.mixers.iter().enumerate() {
            x = transpose(mixer.slots.forward(transpose(x), settings(2 * layer)));
            x = mixer.channels.forward(x, settings(2 * layer + 1));
        }
        if !self.blocks.is_empty() {
            let places: Vec<_> = (0..slots).cycle().take(batch * slots).map(|slot| (slot, [0; 2])).collect();
            let rotation = config.rotation(LayerKind::PLAIN, &places);
            let mask = Mask::new([batch, slots, slots], vec![true; batch * slots * slots]);
            let queries = Queries { picks: None, packing: Packing::padded(batch, slots), rotation, mask };
            let inputs = AttentionInputs {
                queries: &queries,
                key_rotation: queries.rotation.as_ref(),
                key_rows: None,
                cached: Vec::new(),
                extra: None,
            };
            x = self
                .blocks
                .iter()
                .enumerate()
                .fold(x, |x, (layer, block)| block.forward(x, &inputs, settings(layer)).0);
        }
        self.final_norm.iter().fold(x, |x, norm| norm.forward(x, config))
    }
}
