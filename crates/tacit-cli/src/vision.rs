//! The encoder that a run's images go through.

use std::path::Path;
use std::sync::Arc;

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_core::{ImageEncoder, Result, require};
use tacit_data::Patches;
use tacit_hub::PretrainedVision;

use crate::base::hub;

pub const FEATURES: &str = "features.safetensors";
const PATCHES: &str = "patches";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ImageConfig {
    /// `patches`, a hub id or a folder. Empty is `patches` if the data has images.
    pub encoder: String,
    /// A branch, tag or commit. A run stores the commit, or for a folder a checksum.
    pub encoder_revision: String,
    /// For `patches`, in pixels.
    pub side: usize,
    pub patch: usize,
    /// For a pretrained encoder: slots along each side. 0 is one for each of its patches.
    pub grid: usize,
}

impl Default for ImageConfig {
    fn default() -> Self {
        Self { encoder: String::new(), encoder_revision: String::new(), side: 64, patch: 16, grid: 4 }
    }
}

pub enum Vision {
    Blind,
    Patches(Patches),
    Pretrained(Arc<PretrainedVision>),
}

impl Vision {
    /// The encoder for a new run, which it writes into `config`.
    pub fn adopt(config: &mut ImageConfig, has_images: bool, device: &Device) -> Result<Self> {
        require!(
            has_images || config.encoder.is_empty(),
            "image.encoder is set, but no example has an image; add an image column, or name it in data.image_column"
        );
        if has_images && config.encoder.is_empty() {
            config.encoder = PATCHES.into();
        }
        let vision = Self::open(config, device)?;
        if let Self::Pretrained(encoder) = &vision {
            config.encoder = encoder.name().into();
            config.encoder_revision = encoder.revision().into();
        }
        Ok(vision)
    }

    /// The very encoder that a run was trained with.
    pub fn of_run(config: &ImageConfig, device: &Device) -> Result<Self> {
        let name = &config.encoder;
        let revision = &config.encoder_revision;
        require!(
            !revision.starts_with("sha256:") || Path::new(name).is_dir(),
            "this run needs the image encoder that was in {name}; say where it is now with --set image.encoder=FOLDER"
        );
        let vision = Self::open(config, device)?;
        require!(
            !matches!(&vision, Self::Pretrained(encoder) if encoder.revision() != revision),
            "the weights in {name} are not those that this run was trained with; point image.encoder at those"
        );
        Ok(vision)
    }

    fn open(config: &ImageConfig, device: &Device) -> Result<Self> {
        Ok(match config.encoder.as_str() {
            "" => Self::Blind,
            PATCHES => Self::Patches(Patches::new(config.side, config.patch)?),
            name => Self::Pretrained(
                PretrainedVision::open(name, &config.encoder_revision, config.grid, &hub(), device)?.into(),
            ),
        })
    }

    pub fn encoder(&self) -> Option<Arc<dyn ImageEncoder>> {
        match self {
            Self::Blind => None,
            Self::Patches(patches) => Some(Arc::new(*patches)),
            Self::Pretrained(encoder) => Some(encoder.clone()),
        }
    }

    pub fn save_features(&self, run: &Path) -> Result<()> {
        if let Self::Pretrained(encoder) = self { encoder.save_features(&run.join(FEATURES)) } else { Ok(()) }
    }

    pub fn load_features(&self, run: &Path) {
        if let Self::Pretrained(encoder) = self {
            encoder.load_features(&run.join(FEATURES));
        }
    }
}
