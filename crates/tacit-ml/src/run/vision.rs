//! The encoder that a run's images go through.

use std::path::Path;
use std::sync::Arc;

use tacit_core::{ImageEncoder, Result, require};
use tacit_data_core::Patches;

use super::folder::FEATURES;
use crate::context::Context;
use crate::hub::PretrainedVision;
use crate::recipe::resolved::ImageConfig;

const PATCHES: &str = "patches";

pub enum Vision {
    NoImages,
    Patches(Patches),
    Pretrained(Arc<PretrainedVision>),
}

impl Vision {
    /// The encoder for a new run, which it writes into `config`.
    pub fn for_new_run(config: &mut ImageConfig, has_images: bool, context: &Context) -> Result<Self> {
        require!(
            has_images || config.encoder.is_empty(),
            "image.encoder is set, but no example has an image; add an image column, or name it in data.image_column"
        );
        if has_images && config.encoder.is_empty() {
            config.encoder = PATCHES.into();
        }
        let vision = Self::open(config, context)?;
        if let Self::Pretrained(encoder) = &vision {
            config.encoder = encoder.name().into();
            config.encoder_revision = encoder.revision().into();
        }
        Ok(vision)
    }

    /// The very encoder that a run was trained with.
    pub fn of_run(config: &ImageConfig, context: &Context) -> Result<Self> {
        let name = &config.encoder;
        let revision = &config.encoder_revision;
        require!(
            !revision.starts_with("sha256:") || Path::new(name).is_dir(),
            "this run needs the image encoder that was in {name}; say where it is now with --set image.encoder=FOLDER"
        );
        let vision = Self::open(config, context)?;
        require!(
            !matches!(&vision, Self::Pretrained(encoder) if encoder.revision() != revision),
            "the weights in {name} are not those that this run was trained with; point image.encoder at those"
        );
        Ok(vision)
    }

    fn open(config: &ImageConfig, context: &Context) -> Result<Self> {
        Ok(match config.encoder.as_str() {
            "" => Self::NoImages,
            PATCHES => Self::Patches(Patches::new(config.side, config.patch)?),
            name => Self::Pretrained(
                PretrainedVision::open(name, &config.encoder_revision, config.grid, &context.hub, context.device())?
                    .into(),
            ),
        })
    }

    pub fn encoder(&self) -> Option<Arc<dyn ImageEncoder>> {
        match self {
            Self::NoImages => None,
            Self::Patches(patches) => Some(Arc::new(*patches)),
            Self::Pretrained(encoder) => Some(encoder.clone()),
        }
    }

    pub fn save_features(&self, run: &Path) -> Result<()> {
        if let Self::Pretrained(encoder) = self { encoder.save_features(&run.join(FEATURES)) } else { Ok(()) }
    }

    pub fn bound_memory(&self) {
        if let Self::Pretrained(encoder) = self {
            encoder.bound_memory();
        }
    }

    pub fn load_features(&self, run: &Path) {
        if let Self::Pretrained(encoder) = self {
            encoder.load_features(&run.join(FEATURES));
        }
    }
}
