//! Section 4.2.3: how a latent steers the model, and the two fusions that section 6.2 compares with it.

use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::{Backbone, Hooks, KeyValues, Linear, Precision, Sublayer};
use tacit_core::{Result, Streams};
use tacit_ops::gather_rows;
use tacit_rl::{Rebuild, Steering};

use crate::{I2bConfig, Injection};

/// The projections from a latent into a backbone.
#[derive(Module, Debug)]
pub struct Injector {
    norm: Option<Linear>,
    /// One for each injected layer: its key, then its value.
    memories: Vec<Linear>,
    input: Option<Linear>,
    /// Into a final hidden state, which the head turns into logits. A matrix of the vocabulary's size is not needed.
    logits: Option<Linear>,
    #[module(skip)]
    first_layer: usize,
}

impl Injector {
    /// The projections that [`I2bConfig::injection`] needs.
    pub fn new(backbone: &Backbone, config: &I2bConfig, streams: Streams) -> Result<Self> {
        use Injection::*;
        let shape = backbone.config();
        let device = backbone.device();
        config.check(shape.layers)?;
        let layers = if config.injected_layers > 0 { config.injected_layers } else { (3 * shape.layers).div_ceil(7) };
        let layer = |kinds: &[Injection], outputs, size: f64, streams| {
            let std = size / (config.channels as f64).sqrt();
            kinds
                .contains(&config.injection)
                .then(|| Linear::new([outputs, config.channels], true, std, streams, &device))
        };
        let memory =
            |index| layer(&[Psa, KeyValue], 2 * shape.key_heads() * shape.head_channels(), 0.3, streams.at(index));
        Ok(Self {
            norm: layer(&[Psa, Norm], shape.width, 1.0, streams.named("norm")),
            memories: (0..layers as u64).filter_map(memory).collect(),
            input: layer(&[Input], shape.width, 0.3 * shape.init_std, streams.named("input")),
            logits: layer(&[Logits], shape.width, 0.1, streams.named("logits")),
            first_layer: shape.layers - layers,
        })
    }

    /// Steers rollout `i` by row `i` of `latents` `[n, channels]`. `strength` scales the norm term alone.
    pub fn steering(&self, latents: Tensor<2>, strength: f64) -> impl Steering + use<> {
        let project = |layer: &Linear| layer.forward(latents.clone(), None, Precision::F32);
        Projected {
            norm: self.norm.as_ref().map(|layer| project(layer) * strength),
            memories: self.memories.iter().map(project).collect(),
            input: self.input.as_ref().map(project),
            logits: self.logits.as_ref().map(project),
            first_layer: self.first_layer,
            is_packed: false,
        }
    }
}

/// Each projection of some latents, a row for each.
struct Projected {
    norm: Option<Tensor<2>>,
    memories: Vec<Tensor<2>>,
    input: Option<Tensor<2>>,
    logits: Option<Tensor<2>>,
    first_layer: usize,
    /// Whether a row is for one slot of a packed batch, and not for one rollout.
    is_packed: bool,
}

impl Projected {
    fn beside_states(&self, rows: Tensor<2>) -> Tensor<3> {
        rows.unsqueeze_dim(if self.is_packed { 0 } else { 1 })
    }
}

impl Steering for Projected {
    fn hooks(&self, rollouts: &[usize]) -> Box<dyn Hooks> {
        let rows = |all: &Tensor<2>| gather_rows(all.clone(), rollouts);
        Box::new(Self {
            norm: self.norm.as_ref().map(rows),
            memories: self.memories.iter().map(rows).collect(),
            input: self.input.as_ref().map(rows),
            logits: None,
            first_layer: self.first_layer,
            is_packed: false,
        })
    }

    fn final_shift(&self, rollouts: &[usize]) -> Option<Tensor<2>> {
        self.logits.clone().map(|all| gather_rows(all, rollouts))
    }

    fn taken_apart(&self) -> Option<(Vec<Tensor<2>>, Rebuild)> {
        let (has_norm, has_input, first_layer) = (self.norm.is_some(), self.input.is_some(), self.first_layer);
        let rebuild = move |tensors: &[Tensor<2>]| -> Box<dyn Steering> {
            let mut tensors = tensors.iter().cloned();
            let [norm, input] = [has_norm, has_input].map(|has| has.then(|| tensors.next()).flatten());
            Box::new(Self { norm, input, memories: tensors.collect(), logits: None, first_layer, is_packed: false })
        };
        Some((self.norm.iter().chain(&self.input).chain(&self.memories).cloned().collect(), Arc::new(rebuild)))
    }
}

impl Hooks for Projected {
    fn embedded(&self, x: Tensor<3>) -> Tensor<3> {
        self.input.iter().fold(x, |x, input| x + self.beside_states(input.clone()))
    }

    fn norm_scale(&self, layer: usize, sublayer: Sublayer) -> Option<Tensor<3>> {
        let applies = layer >= self.first_layer && sublayer == Sublayer::Attention;
        self.norm.clone().filter(|_| applies).map(|added| self.beside_states(added))
    }

    fn extra_memory(&self, layer: usize) -> Option<KeyValues> {
        let both: Tensor<3> = self.memories.get(layer.checked_sub(self.first_layer)?)?.clone().unsqueeze_dim(1);
        let width = both.dims()[2] / 2;
        Some(KeyValues::new(both.clone().narrow(2, 0, width), both.narrow(2, width, width)))
    }

    fn only_scales_within_blocks(&self) -> bool {
        true
    }

    fn packed(&self, rows: &[usize]) -> Option<Box<dyn Hooks + '_>> {
        let of_slots = |each: &Option<Tensor<2>>| each.clone().map(|each| gather_rows(each, rows));
        let (norm, input) = (of_slots(&self.norm), of_slots(&self.input));
        Some(Box::new(Self { norm, memories: Vec::new(), input, logits: None, is_packed: true, ..*self }))
    }
}
