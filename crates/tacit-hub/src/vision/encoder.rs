//! ViT or DINOv2 as an image encoder: an image's class token, then its patches average-pooled to a square grid.

use burn::prelude::*;
use burn::tensor::module::adaptive_avg_pool2d;
use serde_json::Value;
use tacit_core::{Pixels, Result, require_within};

use super::network::Network;
use super::preprocessing::{PREPROCESSOR, Preprocessing};
use crate::source::{Source, parse};

pub struct Encoder {
    preprocessing: Preprocessing,
    network: Network,
    pub grid: usize,
}

impl Encoder {
    pub fn load(source: &Source, config: &Value, grid: usize, device: &Device) -> Result<Self> {
        let settings = parse(PREPROCESSOR, &source.needed(PREPROCESSOR)?)?;
        let preprocessing = Preprocessing::read(&settings).map_err(|error| error.at(PREPROCESSOR))?;
        let network = Network::load(source, config, preprocessing.side, device)?;
        require_within!("image.grid", grid, 0..=network.grid);
        Ok(Self { grid: if grid == 0 { network.grid } else { grid }, preprocessing, network })
    }

    pub fn shape(&self) -> [usize; 2] {
        [1 + self.grid * self.grid, self.network.width()]
    }

    pub fn vectors(&self, pixels: &Pixels) -> Result<Tensor<2>> {
        let [slots, width] = self.shape();
        let side = self.network.grid;
        let states = self.network.forward(self.preprocessing.patches(pixels, self.network.patch))?;
        let square = states.clone().narrow(0, 1, side * side).transpose().reshape([1, width, side, side]);
        let pooled = adaptive_avg_pool2d(square, [self.grid; 2]).reshape([width, slots - 1]).transpose();
        Ok(Tensor::cat(vec![states.narrow(0, 0, 1), pooled], 0))
    }
}
