//! Appendix C.1: from contextual features to a latent, and from a latent into the masked model.

use burn::module::Param;
use burn::prelude::*;
use rand::RngExt;
use tacit_backbone::{Backbone, Hooks, KeyValues, Linear, Precision::F32};
use tacit_core::parameters::normal;
use tacit_core::{Streams, noise_rows};
use tacit_diffusion::{Attention, FeedForward, normalised, projection};
use tacit_ops::Mask;

use crate::DiladiffConfig;

/// Learned vectors that attend to the features and to each other.
#[derive(Module, Debug)]
pub struct Perceiver {
    input: Linear,
    positions: Param<Tensor<2>>,
    queries: Param<Tensor<3>>,
    attentions: Vec<Attention>,
    mlps: Vec<FeedForward>,
    output: Linear,
}

impl Perceiver {
    /// Features past the last of `places` share its position.
    pub fn new(
        config: &DiladiffConfig,
        [places, feature_width]: [usize; 2],
        streams: Streams,
        device: &Device,
    ) -> Self {
        let (shape, layers) = (config.perceiver, || (0..config.perceiver.layers as u64).map(|layer| streams.at(layer)));
        Self {
            input: projection([shape.width, feature_width], 1.0, streams.named("input"), device),
            positions: normal([places, shape.width], 1.0, streams.named("positions"), device),
            queries: normal([1, config.slots, shape.width], 1.0, streams.named("queries"), device),
            attentions: layers()
                .map(|streams| Attention::new([shape.width; 2], shape.heads, 1.0, streams, device))
                .collect(),
            mlps: layers().map(|streams| FeedForward::new(shape.width, streams, device)).collect(),
            output: projection([config.channels, shape.width], 1.0, streams.named("output"), device),
        }
    }

    /// From features `[batch, places, width]`, of which each row has `lengths`, to latents `[batch, slots · channels]`.
    pub fn forward(&self, features: Tensor<3>, lengths: &[usize]) -> Tensor<2> {
        let ([batch, places, _], slots, last) = (features.dims(), self.queries.dims()[1], self.positions.dims()[0] - 1);
        let positions =
            tacit_ops::gather_rows(self.positions.val(), &(0..places).map(|place| place.min(last)).collect::<Vec<_>>());
        let features = self.input.forward(features, None, F32) + positions.unsqueeze::<3>();
        let mask = Mask::from_fn([batch, slots, slots + places], |row, _, key| key < slots + lengths[row]);
        let mut x = self.queries.val().repeat_dim(0, batch);
        for (attention, mlp) in self.attentions.iter().zip(&self.mlps) {
            let normed = normalised(x.clone());
            x = attention.forward(
                normed.clone(),
                &[attention.memory(normed), attention.memory(features.clone())],
                Some(&mask),
                x,
            );
            x = mlp.forward(normalised(x.clone()), x);
        }
        // Unit size makes the noise that stands in for a dropped latent as large as a latent.
        normalised(self.output.forward(normalised(x), None, F32)).flatten(1, 2)
    }
}

/// Equation 32: attention to the latent before the masked model's first block and its last, which starts at zero.
#[derive(Module, Debug)]
pub struct Bridge {
    input: Linear,
    slots: Param<Tensor<3>>,
    places: Param<Tensor<2>>,
    attentions: Vec<Attention>,
    #[module(skip)]
    layers: Vec<usize>,
}

/// A [`Bridge`] with some latents' keys and values, which last through all decoding steps.
pub struct Conditioned<'a> {
    bridge: &'a Bridge,
    memories: Vec<KeyValues>,
}

impl Bridge {
    pub fn new(config: &DiladiffConfig, backbone: &Backbone, length: usize, streams: Streams) -> Self {
        let (shape, device) = (backbone.config(), backbone.device());
        let (width, mut layers) = (shape.width, vec![0, shape.layers - 1]);
        layers.dedup();
        let heads = if width.is_multiple_of(shape.heads) { shape.heads } else { 1 };
        Self {
            input: projection([width, config.channels], 1.0, streams.named("input"), &device),
            slots: normal([1, config.slots, width], 1.0, streams.named("slots"), &device),
            places: normal([length, width], 1.0, streams.named("places"), &device),
            attentions: layers
                .iter()
                .map(|&layer| Attention::new([width; 2], heads, 0.0, streams.at(layer as u64), &device))
                .collect(),
            layers,
        }
    }

    /// For latents `[batch, slots · channels]`.
    pub fn given(&self, latents: Tensor<2>) -> Conditioned<'_> {
        let dims = [latents.dims()[0] as i64, self.slots.dims()[1] as i64, -1];
        let source = self.input.forward(latents.reshape(dims), None, F32) + self.slots.val();
        Conditioned {
            bridge: self,
            memories: self.attentions.iter().map(|attention| attention.memory(source.clone())).collect(),
        }
    }
}

impl Hooks for Conditioned<'_> {
    fn block_input(&self, layer: usize, x: Tensor<3>) -> Tensor<3> {
        let Some(index) = self.bridge.layers.iter().position(|&other| other == layer) else { return x };
        let (count, length) = (x.dims()[1], self.bridge.places.dims()[0]);
        // Counted from the end, since a prompt may stand before the text.
        let places: Vec<_> = (0..count).map(|place| (place + length).saturating_sub(count)).collect();
        let asked = normalised(x.clone()) + tacit_ops::gather_rows(self.bridge.places.val(), &places).unsqueeze::<3>();
        self.bridge.attentions[index].forward(asked, &self.memories[index..=index], None, x)
    }
}

/// What becomes of one example's numbers: each is multiplied by `kept`, zeroed with the chance `masked`, and given
/// noise of the size `noise`.
struct Damage {
    kept: f32,
    masked: f64,
    noise: f32,
}

fn damaged(x: Tensor<2>, draws: &[Streams], damage: impl Fn(Streams) -> Damage) -> Tensor<2> {
    let ([_, count], device) = (x.dims(), x.device().without_autodiff());
    let (mut factors, mut noises) = (Vec::new(), Vec::new());
    for &draw in draws {
        let (Damage { kept, masked, noise }, mut rng) = (damage(draw), draw.named("mask").rng());
        factors.extend((0..count).map(|_| if masked > 0.0 && rng.random_bool(masked) { 0.0 } else { kept }));
        noises
            .extend(draw.named("noise").normals().take(if noise > 0.0 { count } else { 0 }).map(|value| value * noise));
        noises.resize(factors.len(), 0.0);
    }
    let [factors, noises] =
        [factors, noises].map(|values| Tensor::from_data(TensorData::new(values, x.dims()), &device));
    x * factors + noises
}

impl DiladiffConfig {
    /// Lines 4 to 8 of algorithm 1, on standardised features `[batch, places, width]`.
    pub(crate) fn damage_features(&self, features: Tensor<3>, draws: &[Streams]) -> Tensor<3> {
        let (dims, noise) = (features.dims(), self.feature_noise as f32);
        let flat = damaged(features.flatten(1, 2), draws, |draw| match draw.rng().random_bool(0.5) {
            true => Damage { kept: 1.0, masked: self.feature_mask, noise: 0.0 },
            false => Damage { kept: (1.0 - noise * noise).sqrt(), masked: 0.0, noise },
        });
        flat.reshape(dims)
    }

    /// Lines 10 to 16, on latents of unit size.
    pub(crate) fn damage_latents(&self, latents: Tensor<2>, draws: &[Streams]) -> Tensor<2> {
        damaged(latents, draws, |draw| {
            let mut rng = draw.rng();
            match (rng.random_bool(0.5), rng.random_bool(self.latent_dropout)) {
                (true, true) => Damage { kept: 0.0, masked: 0.0, noise: 1.0 },
                (true, false) => Damage { kept: 1.0, masked: 0.0, noise: 0.0 },
                (false, _) => Damage { kept: 1.0, masked: self.latent_mask, noise: 0.0 },
            }
        })
    }

    pub(crate) fn noise(&self, rows: impl IntoIterator<Item = Streams>, device: &Device) -> Tensor<2> {
        noise_rows(rows, self.slots * self.channels, &device.clone().without_autodiff())
    }
}
