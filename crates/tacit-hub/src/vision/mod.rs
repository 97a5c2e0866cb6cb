//! Frozen image encoders: ViT and DINOv2.

mod network;
mod preprocessing;

use std::path::Path;

use burn::prelude::*;
use burn::tensor::module::adaptive_avg_pool2d;
use network::Network;
use preprocessing::Preprocessing;
use tacit_core::{Error, Features, ImageEncoder, Pixels, Result, require_within};

use crate::Hub;
use crate::features::Memory;
use crate::source::{Source, parse};

/// The version of a file of features. Raise it when an image would get other features.
const FORMAT: u64 = 1;
/// Images between two lines of the log.
const LOG_EVERY: usize = 200;

/// A pretrained image encoder with its own preprocessing. It encodes each image once.
///
/// An image's features are its class token, then its patches average-pooled to a square grid.
pub struct PretrainedVision {
    name: String,
    revision: String,
    preprocessing: Preprocessing,
    network: Network,
    grid: usize,
    memory: Memory,
}

impl PretrainedVision {
    /// Loads a folder, or else a hub id at `revision`. A `grid` of 0 keeps every patch.
    pub fn open(model: &str, revision: &str, grid: usize, hub: &Hub, device: &Device) -> Result<Self> {
        const PREPROCESSOR: &str = "preprocessor_config.json";
        let (name, source) = Source::open(model, revision, hub)?;
        let open = || {
            let json = |file| parse(file, &source.needed(file)?);
            let preprocessing = Preprocessing::read(&json(PREPROCESSOR)?).map_err(|error| error.at(PREPROCESSOR))?;
            let network =
                Network::load(&source, &json("config.json")?, preprocessing.side, &device.clone().without_autodiff())?;
            require_within!("image.grid", grid, 0..=network.grid);
            let grid = if grid == 0 { network.grid } else { grid };
            let revision = source.revision(&["config.json", PREPROCESSOR])?;
            Ok(Self { name, revision, preprocessing, network, grid, memory: Memory::default() })
        };
        open().map_err(|error: Error| error.at(model))
    }

    /// Its id, or the full path of its folder.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its version: its commit on the hub, or for a folder a checksum of its weights and settings.
    pub fn revision(&self) -> &str {
        &self.revision
    }

    /// Writes the features of every image so far, as safetensors.
    pub fn save_features(&self, path: &Path) -> Result<()> {
        self.memory.save(path, &self.label())
    }

    /// Loads saved features. A file that is absent, damaged or from another encoder is ignored.
    pub fn load_features(&self, path: &Path) {
        if self.memory.load(path, &self.label(), self.network.width()).is_none() {
            log::warn!("{} is missing, stale or damaged, so the images are encoded again", path.display());
        }
    }

    /// Bounds the features that it keeps, for a caller that keeps them on disk.
    #[doc(hidden)]
    pub fn bound_memory(&self) {
        self.memory.bound();
    }

    fn label(&self) -> String {
        serde_json::json!({"format": FORMAT, "encoder": self.revision, "grid": self.grid}).to_string()
    }
}

impl ImageEncoder for PretrainedVision {
    fn shape(&self) -> [usize; 2] {
        [1 + self.grid * self.grid, self.network.width()]
    }

    fn encode(&self, pixels: &Pixels) -> Result<Features> {
        let key = pixels.key();
        if let Some(known) = self.memory.lock().get(&key) {
            return Ok(known.clone());
        }
        let [slots, width] = self.shape();
        let side = self.network.grid;
        let states = self.network.forward(self.preprocessing.patches(pixels, self.network.patch))?;
        let square = states.clone().narrow(0, 1, side * side).transpose().reshape([1, width, side, side]);
        let pooled = adaptive_avg_pool2d(square, [self.grid; 2]).reshape([width, slots - 1]).transpose();
        let values = tacit_ops::read(Tensor::cat(vec![states.narrow(0, 0, 1), pooled], 0));
        let features = Features::new(slots, values);
        let known = self.memory.remember(key, &features).then(|| self.memory.lock().len());
        if let Some(known) = known.filter(|known| known.is_multiple_of(LOG_EVERY)) {
            log::info!("{} has encoded {known} images", self.name);
        }
        Ok(features)
    }
}
