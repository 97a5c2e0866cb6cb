//! Section 3: the diffusion path. Its weights are the base model's plus corrections that start at zero.

use burn::module::Param;
use burn::prelude::*;
use tacit_backbone::{Backbone, Cache, Hooks, Linear, Precision, Projection, SidePath, Sublayer};
use tacit_core::parameters::normal;
use tacit_core::{Result, Slot, Streams, Token};
use tacit_diffusion::{TimeEmbedding, column};
use tacit_ops::{gather_rows, gelu, rms_norm};

use crate::L2dConfig;

/// The path has no keys or values of its own. The gate is last, as only some models have one.
const CORRECTED: [Projection; 5] =
    [Projection::Query, Projection::Output, Projection::Up, Projection::Down, Projection::Gate];

#[derive(Module, Debug)]
pub struct Path {
    vocabulary: Linear,
    translation_up: Linear,
    translation_down: Linear,
    pub time: TimeEmbedding,
    classes: Param<Tensor<2>>,
    layers: Vec<Layer>,
    gate: Linear,
    #[module(skip)]
    noise: f64,
}

#[derive(Module, Debug)]
struct Layer {
    /// For each half of the block: the norm's shift and scale, and the branch's scale.
    modulation: Linear,
    corrections: Vec<Correction>,
}

/// A low-rank change to a weight, or without `down` a full one.
#[derive(Module, Debug)]
struct Correction {
    down: Option<Linear>,
    up: Linear,
    #[module(skip)]
    scale: f64,
}

/// One noisy token for each position of a batch, whose rows are padded to one length or not at all.
pub struct Noisy<'a> {
    /// `x_t`, `[places, channels]`.
    pub tokens: Tensor<2>,
    pub times: &'a [f64],
    /// Rows of the classes' embedding.
    pub classes: &'a [usize],
}

fn apply<const D: usize>(layer: &Linear, x: Tensor<D>) -> Tensor<D> {
    layer.forward(x, None, Precision::F32)
}

impl Path {
    pub fn new(base: &Backbone, config: &L2dConfig, streams: Streams) -> Self {
        let shape = base.config();
        let device = base.device();
        let condition = config.condition_width;
        let width = shape.width;
        let heads = shape.heads * shape.head_channels();
        let inner = shape.inner_width();
        let layer = |streams, dims: [usize; 2], bias, gain: f64| {
            Linear::new(dims, bias, gain / (dims[1] as f64).sqrt(), streams, &device)
        };
        let correction = |streams, [outputs, inputs]: [usize; 2]| match config.path_rank {
            0 => Correction { down: None, up: layer(streams, [outputs, inputs], false, 0.0), scale: 1.0 },
            rank => Correction {
                down: Some(layer(streams, [rank, inputs], false, 3f64.powf(-0.5))),
                up: layer(streams, [outputs, rank], false, 0.0),
                scale: config.path_alpha / rank as f64,
            },
        };
        let sizes = [[heads, width], [width, heads], [inner, width], [width, inner], [inner, width]];
        let sizes = &sizes[..4 + usize::from(shape.activation.is_gated())];
        let block = |streams: Streams| Layer {
            modulation: layer(streams, [6 * width, condition], true, 0.0),
            corrections: sizes.iter().zip(0..).map(|(&dims, index)| correction(streams.at(index), dims)).collect(),
        };
        Self {
            vocabulary: layer(
                streams.named("vocabulary"),
                [config.channels, width],
                false,
                1.0 / shape.init_std.max(1e-3),
            ),
            translation_up: layer(streams.named("up"), [width, config.channels], true, 1.0),
            translation_down: layer(streams.named("down"), [width, width], true, shape.init_std),
            time: TimeEmbedding::new(condition, 1.0, streams.named("time"), &device),
            classes: normal([config.classes.len() + 1, condition], 0.1, streams.named("classes"), &device),
            layers: (0..shape.layers as u64).map(|index| block(streams.at(index))).collect(),
            gate: layer(streams.named("gate"), [width, condition], false, 0.1),
            noise: config.noise,
        }
    }

    /// Equation 5: the tokens in the diffusion vocabulary, each of length `√channels`.
    pub fn embed(&self, base: &Backbone, tokens: &[Token]) -> Tensor<2> {
        let mapped = apply(&self.vocabulary, base.embeddings(tokens));
        let ones = Tensor::ones([mapped.dims()[1]], &mapped.device());
        rms_norm(mapped, ones, 1e-12)
    }

    fn condition(&self, times: &[f64], classes: &[usize]) -> Tensor<2> {
        let classes = gather_rows(self.classes.val(), classes);
        gelu(self.time.forward(times, &classes.device()) + classes)
    }

    /// `w_d(t) f_d(x_t)` for each position beside `rows`: what is added to the base's final hidden states,
    /// `[places, width]`.
    pub fn forward(&self, base: &Backbone, cache: &Cache, rows: &[Vec<Slot>], noisy: Noisy<'_>) -> Result<Tensor<2>> {
        let Noisy { tokens, times, classes } = noisy;
        let places = times.len();
        let width = base.config().width;
        let batch = if rows.iter().all(|row| row.len() * rows.len() <= places) { rows.len() } else { 1 };
        let grid = |x: Tensor<2>| x.clone().reshape([batch, places / batch, x.dims()[1]]);
        // This gives every channel of x_t unit variance at every time.
        let sizes: Vec<_> = times.iter().map(|t| (1.0 - t).hypot(self.noise * t)).collect();
        let scaled = tokens.clone() / column(&sizes, &tokens.device());
        let input = apply(&self.translation_down, gelu(apply(&self.translation_up, scaled)));

        let condition = self.condition(times, classes); // [places, condition]
        let modulations = self.layers.iter().map(|layer| grid(apply(&layer.modulation, condition.clone()))).collect();
        let side = Side { layers: &self.layers, modulations, precision: base.precision() };
        let states = base.beside(cache, rows, grid(input), &side)?.reshape([places, width]);
        // Equation 6. The gate is linear, so it is the gate of the difference, which is exactly 0 in pure noise.
        Ok(states * apply(&self.gate, condition - self.condition(&vec![1.0; places], classes)))
    }
}

struct Side<'a> {
    layers: &'a [Layer],
    /// For each layer, `[rows, slots, 6 * width]`.
    modulations: Vec<Tensor<3>>,
    precision: Precision,
}

impl Side<'_> {
    fn modulation(&self, layer: usize, sublayer: Sublayer, part: usize) -> Tensor<3> {
        let all = self.modulations[layer].clone();
        let half = usize::from(sublayer == Sublayer::Mlp);
        let width = all.dims()[2] / 6;
        all.narrow(2, (3 * half + part) * width, width)
    }
}

impl Hooks for Side<'_> {
    fn normed(&self, layer: usize, sublayer: Sublayer, x: Tensor<3>) -> Tensor<3> {
        x * (self.modulation(layer, sublayer, 1) + 1.0) + self.modulation(layer, sublayer, 0)
    }
}

impl SidePath for Side<'_> {
    fn correction(&self, layer: usize, projection: Projection, x: Tensor<3>) -> Option<Tensor<3>> {
        let index = CORRECTED.iter().position(|&corrected| corrected == projection)?;
        let Correction { down, up, scale } = self.layers[layer].corrections.get(index)?;
        let narrow = down.iter().fold(x, |x, down| down.forward(x, None, self.precision) * *scale);
        Some(up.forward(narrow, None, self.precision))
    }

    fn branch(&self, layer: usize, sublayer: Sublayer, output: Tensor<3>) -> Tensor<3> {
        output * (self.modulation(layer, sublayer, 2) + 1.0)
    }
}
