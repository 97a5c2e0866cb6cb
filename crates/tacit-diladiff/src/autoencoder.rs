//! Appendix C.1: from contextual features to a latent, and from a latent into the masked model.

use std::f64::consts::{PI, SQRT_2};

use burn::module::Param;
use burn::prelude::*;
use rand::RngExt;
use tacit_backbone::{Backbone, Hooks, KeyValues, Linear, Precision::F32};
use tacit_core::{Streams, noise_rows};
use tacit_diffusion::{Attention, FeedForward, normalised, projection};
use tacit_ops::Mask;

use crate::DiladiffConfig;

/// Learned vectors `[count, width]` for equal parts of a text. They start as sinusoids of the position, so that nearby
/// parts are similar, and each of a latent's `slots` vectors starts out tied to its own part.
fn parts(count: usize, width: usize, slots: usize, device: &Device) -> Param<Tensor<2>> {
    let wave = |at: usize| {
        let share = ((at / width) as f64 + 0.5) / count as f64;
        let pair = at % width / 2;
        let angle = PI * share * slots as f64 * (2 * pair + 1) as f64 / width as f64;
        (SQRT_2 * if (at % width).is_multiple_of(2) { angle.sin() } else { angle.cos() }) as f32
    };
    Param::from_tensor(Tensor::from_data(
        TensorData::new((0..count * width).map(wave).collect(), [count, width]),
        device,
    ))
}

/// Learned vectors that attend to the features and to each other.
#[derive(Module, Debug)]
pub struct Perceiver {
    input: Linear,
    positions: Param<Tensor<2>>,
    queries: Param<Tensor<2>>,
    attentions: Vec<Attention>,
    mlps: Vec<FeedForward>,
    output: Linear,
}

impl Perceiver {
    pub fn new(
        config: &DiladiffConfig,
        [places, feature_width]: [usize; 2],
        streams: Streams,
        device: &Device,
    ) -> Self {
        let shape = config.perceiver;
        let layers = || (0..config.perceiver.layers as u64).map(|layer| streams.at(layer));
        Self {
            input: projection([shape.width, feature_width], 1.0, streams.named("input"), device),
            positions: parts(places, shape.width, config.slots, device),
            queries: parts(config.slots, shape.width, config.slots, device),
            attentions: layers()
                .map(|streams| Attention::alike(shape.width, shape.heads, 1.0, streams, device))
                .collect(),
            mlps: layers().map(|streams| FeedForward::new(shape.width, streams, device)).collect(),
            output: projection([config.channels, shape.width], 1.0, streams.named("output"), device),
        }
    }

    /// From features `[batch, places, width]`, of which each row has `lengths`, to latents `[batch, slots · channels]`.
    ///
    /// A latent is the change that the features cause, normalised to unit scale. A constant part would only be noise
    /// under the regularisers.
    pub fn forward(&self, features: Tensor<3>, lengths: &[usize]) -> Tensor<2> {
        let places = self.positions.dims()[0];
        let mean = Tensor::zeros([1, places, features.dims()[2]], &features.device().without_autodiff());
        normalised(self.read(features, lengths) - self.read(mean, &[places])).flatten(1, 2)
    }

    fn read(&self, features: Tensor<3>, lengths: &[usize]) -> Tensor<3> {
        let [batch, places, _] = features.dims();
        let slots = self.queries.dims()[0];
        let parts = self.positions.dims()[0];
        // A text encoder has its own tokenizer, so a feature's position is given as a fraction of the text.
        let of_row =
            |&length: &usize| (0..places).map(move |place| (2 * place.min(length - 1) + 1) * parts / (2 * length));
        let positions =
            tacit_ops::gather_rows(self.positions.val(), &lengths.iter().flat_map(of_row).collect::<Vec<_>>());
        let features = self.input.forward(features, Some(positions.reshape([batch as i64, places as i64, -1])), F32);
        let mask = Mask::from_fn([batch, slots, slots + places], |row, _, key| key < slots + lengths[row]);
        let mut x = self.queries.val().unsqueeze::<3>().repeat_dim(0, batch);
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
        self.output.forward(normalised(x), None, F32)
    }
}

/// Equation 32: cross-attention to the latent before the masked model's first block and its last. Its output starts at
/// zero.
#[derive(Module, Debug)]
pub struct Bridge {
    input: Linear,
    slots: Param<Tensor<2>>,
    places: Param<Tensor<2>>,
    attentions: Vec<Attention>,
    #[module(skip)]
    layers: Vec<usize>,
}

/// A [`Bridge`] with some latents' keys and values, which are cached for all decoding steps.
pub struct Conditioned<'a> {
    bridge: &'a Bridge,
    memories: Vec<KeyValues>,
}

impl Bridge {
    pub fn new(config: &DiladiffConfig, backbone: &Backbone, length: usize, streams: Streams) -> Self {
        let shape = backbone.config();
        let device = backbone.device();
        let width = shape.width;
        let mut layers = vec![0, shape.layers - 1];
        layers.dedup();
        let heads = if width.is_multiple_of(shape.heads) { shape.heads } else { 1 };
        Self {
            input: projection([width, config.channels], 1.0, streams.named("input"), &device),
            slots: parts(config.slots, width, config.slots, &device),
            places: parts(length, width, config.slots, &device),
            attentions: layers
                .iter()
                .map(|&layer| Attention::alike(width, heads, 0.0, streams.at(layer as u64), &device))
                .collect(),
            layers,
        }
    }

    /// For latents `[batch, slots · channels]`.
    pub fn given(&self, latents: Tensor<2>) -> Conditioned<'_> {
        let dims = [latents.dims()[0] as i64, self.slots.dims()[0] as i64, -1];
        let source = self.input.forward(latents.reshape(dims), None, F32) + self.slots.val().unsqueeze::<3>();
        Conditioned {
            bridge: self,
            memories: self.attentions.iter().map(|attention| attention.memory(source.clone())).collect(),
        }
    }
}

impl Hooks for Conditioned<'_> {
    fn block_input(&self, layer: usize, x: Tensor<3>) -> Tensor<3> {
        let Some(index) = self.bridge.layers.iter().position(|&other| other == layer) else { return x };
        let count = x.dims()[1];
        let length = self.bridge.places.dims()[0];
        // Counted from the end, since a prompt may stand before the text.
        let places: Vec<_> = (0..count).map(|place| (place + length).saturating_sub(count)).collect();
        let asked = normalised(x.clone()) + tacit_ops::gather_rows(self.bridge.places.val(), &places).unsqueeze::<3>();
        self.bridge.attentions[index].forward(asked, &self.memories[index..=index], None, x)
    }
}

/// The corruption of one example: each value is multiplied by `kept`, zeroed with probability `masked`, and given noise
/// of standard deviation `noise`.
struct Corruption {
    kept: f32,
    masked: f64,
    noise: f32,
}

fn corrupted(x: Tensor<2>, draws: &[Streams], corruption: impl Fn(Streams) -> Corruption) -> Tensor<2> {
    let [_, count] = x.dims();
    let device = x.device().without_autodiff();
    let corruptions: Vec<_> = draws.iter().map(|&draw| corruption(draw)).collect();
    let mut factors = Vec::new();
    for (draw, &Corruption { kept, masked, .. }) in draws.iter().zip(&corruptions) {
        let mut rng = draw.named("mask").rng();
        factors.extend((0..count).map(|_| if masked > 0.0 && rng.random_bool(masked) { 0.0 } else { kept }));
    }
    let sizes = tacit_diffusion::column(
        &corruptions.iter().map(|corruption| f64::from(corruption.noise)).collect::<Vec<_>>(),
        &device,
    );
    let factors = Tensor::from_data(TensorData::new(factors, x.dims()), &device);
    x * factors + noise_rows(draws.iter().map(|draw| draw.named("noise")), count, &device) * sizes
}

impl DiladiffConfig {
    /// Lines 4 to 8 of algorithm 1, on standardised features `[batch, places, width]`.
    pub(crate) fn corrupt_features(&self, features: Tensor<3>, draws: &[Streams]) -> Tensor<3> {
        let dims = features.dims();
        let noise = self.feature_noise as f32;
        let flat = corrupted(features.flatten(1, 2), draws, |draw| match draw.rng().random_bool(0.5) {
            true => Corruption { kept: 1.0, masked: self.feature_mask, noise: 0.0 },
            false => Corruption { kept: (1.0 - noise * noise).sqrt(), masked: 0.0, noise },
        });
        flat.reshape(dims)
    }

    /// Lines 10 to 16, on latents of unit scale.
    pub(crate) fn corrupt_latents(&self, latents: Tensor<2>, draws: &[Streams]) -> Tensor<2> {
        corrupted(latents, draws, |draw| {
            let mut rng = draw.rng();
            match (rng.random_bool(0.5), rng.random_bool(self.latent_dropout)) {
                (true, true) => Corruption { kept: 0.0, masked: 0.0, noise: 1.0 },
                (true, false) => Corruption { kept: 1.0, masked: 0.0, noise: 0.0 },
                (false, _) => Corruption { kept: 1.0, masked: self.latent_mask, noise: 0.0 },
            }
        })
    }

    pub(crate) fn noise(&self, rows: impl IntoIterator<Item = Streams>, device: &Device) -> Tensor<2> {
        noise_rows(rows, self.slots * self.channels, &device.clone().without_autodiff())
    }
}
