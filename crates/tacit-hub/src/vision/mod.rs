//! Frozen image encoders: ViT, DINOv2, and those of vision-language models.

mod encoder;
mod network;
mod preprocessing;
mod towers;

use std::collections::HashMap;
use std::path::Path;

use burn::prelude::*;
use encoder::Encoder;
use tacit_core::{Error, Features, ImageEncoder, Pixels, Result};
use towers::Tower;

use crate::Hub;
use crate::features::Memory;
use crate::source::{Source, parse};

/// The version of a file of features. Raise it when an image would get other features.
const FORMAT: u64 = 1;
/// Images between two lines of the log.
const LOG_EVERY: usize = 200;

/// A pretrained image encoder with its own preprocessing. It encodes each image once.
///
/// With ViT or DINOv2, an image's features are its class token, then its patches average-pooled to a square grid. A
/// vision-language model's are [framed](Features::framed) input vectors of its own language model.
pub struct PretrainedVision {
    name: String,
    revision: String,
    kind: Kind,
    memory: Memory,
}

enum Kind {
    Encoder(Box<Encoder>),
    Tower { tower: Box<dyn Tower>, scale_to: usize, is_hollow: bool },
}

impl PretrainedVision {
    /// Loads a folder, or else a hub id at `revision`. A `grid` of 0 keeps every patch, as a vision-language model does
    /// with any.
    pub fn open(model: &str, revision: &str, grid: usize, hub: &Hub, device: &Device) -> Result<Self> {
        let (name, source) = Source::open(model, revision, hub)?;
        let device = device.clone().without_autodiff();
        let open = || {
            let config = parse("config.json", &source.needed("config.json")?)?;
            let mut settings = vec!["config.json", preprocessing::PREPROCESSOR];
            let kind = match towers::load(&source, &config, Some(&device))? {
                Some(tower) => {
                    settings.push(towers::PROCESSOR);
                    Kind::Tower { tower, scale_to: 0, is_hollow: false }
                }
                None => Kind::Encoder(Encoder::load(&source, &config, grid, &device)?.into()),
            };
            Ok(Self { name, revision: source.revision(&settings)?, kind, memory: Memory::default() })
        };
        open().map_err(|error: Error| error.at(model))
    }

    /// A vision-language model's encoder without its weights, whose features are zeros of the right shape.
    #[doc(hidden)]
    pub fn hollow(model: &str, revision: &str, hub: &Hub) -> Result<Self> {
        let (name, source) = Source::open(model, revision, hub)?;
        let tower = towers::load(&source, &parse("config.json", &source.needed("config.json")?)?, None)?;
        let tower = tower.ok_or_else(|| Error::Input(format!("{model} is no vision-language model; name one")))?;
        let kind = Kind::Tower { tower, scale_to: 0, is_hollow: true };
        Ok(Self { name, revision: String::new(), kind, memory: Memory::default() })
    }

    /// For a vision-language model: SmolVLM scales an image's longer side to this many pixels, and Qwen2.5-VL gives it
    /// about the area of such a square. 0 leaves that to the model's settings.
    pub fn with_scale_to(mut self, side: usize) -> Self {
        if let Kind::Tower { scale_to, .. } = &mut self.kind {
            *scale_to = side;
            self.memory = Memory::default();
        }
        self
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
        if self.memory.load(path, &self.label(), self.shape()[1]).is_none() {
            log::warn!("{} is missing, stale or damaged, so the images are encoded again", path.display());
        }
    }

    /// Adds `known` features of this same encoder to its own, and gives all that it then has. None are copied.
    #[doc(hidden)]
    pub fn share_features(&self, known: HashMap<u64, Features>) -> HashMap<u64, Features> {
        self.memory.share(known)
    }

    /// Bounds the features that it keeps, for a caller that keeps them on disk.
    #[doc(hidden)]
    pub fn bound_memory(&self) {
        self.memory.bound();
    }

    fn label(&self) -> String {
        let (key, size) = match &self.kind {
            Kind::Encoder(encoder) => ("grid", encoder.grid),
            Kind::Tower { scale_to, .. } => ("scale_to", *scale_to),
        };
        serde_json::json!({"format": FORMAT, "encoder": self.revision, key: size}).to_string()
    }

    fn remembered(&self, key: u64, vectors: impl FnOnce() -> Result<Tensor<2>>) -> Result<Features> {
        if let Some(known) = self.memory.lock().get(&key) {
            return Ok(known.clone());
        }
        let vectors = vectors()?;
        let features = Features::new(vectors.dims()[0], tacit_ops::read(vectors));
        let known = self.memory.remember(key, &features).then(|| self.memory.lock().len());
        if let Some(known) = known.filter(|known| known.is_multiple_of(LOG_EVERY)) {
            log::info!("{} has encoded {known} images", self.name);
        }
        Ok(features)
    }
}

impl ImageEncoder for PretrainedVision {
    fn shape(&self) -> [usize; 2] {
        match &self.kind {
            Kind::Encoder(encoder) => encoder.shape(),
            Kind::Tower { tower, .. } => [0, tower.width()],
        }
    }

    fn encode(&self, pixels: &Pixels) -> Result<Features> {
        match &self.kind {
            Kind::Encoder(encoder) => self.remembered(pixels.key(), || encoder.vectors(pixels)),
            Kind::Tower { tower, scale_to, is_hollow } => {
                let frame = tower.frame(pixels.size(), *scale_to)?;
                if *is_hollow {
                    let slots: usize = frame.iter().map(|piece| piece.vectors()).sum();
                    let zeros = || Ok(Tensor::zeros([slots, tower.width()], &Device::flex()));
                    return Ok(self.remembered(slots as u64, zeros)?.framed(vec![frame]));
                }
                Ok(self.remembered(pixels.key(), || Ok(tower.vectors(pixels, *scale_to)))?.framed(vec![frame]))
            }
        }
    }
}
