//! The paper's image encoder (its table 4), and the way back from patches to pixels.

use burn::module::Param;
use burn::nn::{GroupNorm, GroupNormConfig};
use burn::prelude::*;
use burn::tensor::activation::silu;
use burn::tensor::module::conv2d;
use burn::tensor::ops::ConvOptions;
use tacit_backbone::{Linear, Precision};
use tacit_core::parameters::normal;
use tacit_core::{Streams, Token};
use tacit_ops::gather_rows;

use crate::GramConfig;

const KERNEL: usize = 5;
const MOST_GROUPS: usize = 32;

#[derive(Module, Debug)]
pub struct Patches {
    blocks: Vec<Convolution>,
    projection: Linear,
    expansion: Linear,
    /// Pixels along the image's side, and along a patch's.
    #[module(skip)]
    sides: [usize; 2],
    #[module(skip)]
    pub channels: usize,
}

#[derive(Module, Debug)]
struct Convolution {
    weight: Param<Tensor<4>>,
    bias: Param<Tensor<1>>,
    norm: GroupNorm,
}

impl Patches {
    pub fn new(config: &GramConfig, width: usize, streams: Streams, device: &Device) -> Self {
        let channels = if config.patch_channels == 0 { width.div_ceil(2) } else { config.patch_channels };
        let groups = (1..=MOST_GROUPS.min(channels / 2)).rfind(|&groups| channels.is_multiple_of(groups)).unwrap_or(1);
        let block = |(inputs, name): (usize, _)| Convolution {
            weight: normal(
                [channels, inputs, KERNEL, KERNEL],
                (inputs as f64).powf(-0.5) / KERNEL as f64,
                streams.named(name),
                device,
            ),
            bias: normal([channels], 0.0, streams, device),
            norm: GroupNormConfig::new(groups, channels).init(device),
        };
        let layer =
            |name, dims: [usize; 2]| Linear::new(dims, true, (dims[1] as f64).powf(-0.5), streams.named(name), device);
        let flat = config.patch_size.pow(2) * channels;
        Self {
            blocks: [(1, "first"), (channels, "second")].map(block).into(),
            projection: layer("projection", [width, flat]),
            expansion: layer("expansion", [flat, width]),
            sides: [config.cells.isqrt(), config.patch_size],
            channels,
        }
    }

    /// Binary images as `[batch, patches, width]`. An even token is -1 and an odd one is 1.
    pub fn encode(&self, images: &[&[Token]], device: &Device) -> Tensor<3> {
        let [side, patch] = self.sides;
        let batch = images.len();
        let levels: Vec<f32> = images.concat().iter().map(|token| (token % 2) as f32 * 2.0 - 1.0).collect();
        let mut x = Tensor::<4>::from_data(TensorData::new(levels, [batch, 1, side, side]), device);
        for Convolution { weight, bias, norm } in &self.blocks {
            let options = ConvOptions::new([1; 2], [KERNEL / 2; 2], [1; 2], 1);
            x = norm.forward(silu(conv2d(x, weight.val(), Some(bias.val()), options))); // [batch, channels, side, side]
        }
        let across = side / patch;
        let patches = x.reshape([batch, self.channels, across, patch, across, patch]).permute([0, 2, 4, 3, 5, 1]);
        self.projection.forward(
            patches.reshape([batch, across * across, patch * patch * self.channels]),
            None,
            Precision::F32,
        )
    }

    /// States `[batch * patches, width]` as the features of each pixel in row order, `[batch * pixels, channels]`.
    pub fn decode(&self, states: Tensor<2>) -> Tensor<2> {
        let [side, patch] = self.sides;
        let pixels = states.dims()[0] * self.sides[1].pow(2);
        let place = |pixel: usize| {
            let row = pixel / side;
            let column = pixel % side;
            ((row / patch * (side / patch) + column / patch) * patch + row % patch) * patch + column % patch
        };
        let features = self.expansion.forward(states, None, Precision::F32).reshape([pixels, self.channels]);
        gather_rows(features, &(0..pixels).map(place).collect::<Vec<_>>())
    }
}
