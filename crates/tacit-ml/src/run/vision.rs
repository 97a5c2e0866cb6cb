//! The encoder that a run's images go through.

use std::path::Path;
use std::sync::Arc;

use tacit_core::{ImageEncoder, Result, require};
use tacit_data_core::Patches;

use super::base::Base;
use super::folder::FEATURES;
use crate::context::{Context, Encoded};
use crate::hub::PretrainedVision;
use crate::recipe::resolved::{ImageConfig, ResolvedRecipe};

const PATCHES: &str = "patches";

pub enum Vision {
    NoImages,
    Patches(Patches),
    Pretrained(Arc<PretrainedVision>),
}

impl Vision {
    /// The encoder for a new run, which it writes into `recipe`. One that `is_hollow` gives a vision-language
    /// model zeros.
    pub fn for_new_run(
        recipe: &mut ResolvedRecipe,
        base: &Base,
        has_images: bool,
        is_hollow: bool,
        context: &Context,
    ) -> Result<Self> {
        let config = &mut recipe.image;
        let has_own = base.reads_images();
        if has_own {
            let model = &recipe.pretrained.model;
            require!(
                config.encoder.is_empty() || config.encoder == *model,
                "{model} has an image encoder of its own; leave image.encoder out"
            );
            config.encoder.clone_from(model);
            // A folder's encoder has a checksum of its own.
            if !recipe.pretrained.revision.starts_with("sha256:") {
                config.encoder_revision.clone_from(&recipe.pretrained.revision);
            }
        }
        if !has_own && config.scale_to > 0 {
            log::warn!("image.scale_to is for a vision-language model, and changes nothing here");
        }
        require!(
            has_images || has_own || config.encoder.is_empty(),
            "image.encoder is set, but no example has an image; add an image column, or name it in data.image_column"
        );
        if has_images && config.encoder.is_empty() {
            config.encoder = PATCHES.into();
        }
        if has_own && is_hollow {
            let encoder = PretrainedVision::hollow(&config.encoder, &config.encoder_revision, &context.hub)?;
            return Ok(Self::Pretrained(encoder.with_scale_to(config.scale_to).into()));
        }
        let vision = Self::open(config, context)?;
        if let Self::Pretrained(encoder) = &vision {
            require!(
                has_own || vision.projected_shape().is_some(),
                "{} is a vision-language model; give it as --model, and leave image.encoder out",
                encoder.name()
            );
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
                    .with_scale_to(config.scale_to)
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

    /// The `[slots, channels]` of an image, if its features need a projector.
    pub fn projected_shape(&self) -> Option<[usize; 2]> {
        self.encoder().map(|encoder| encoder.shape()).filter(|shape| shape[0] > 0)
    }

    pub fn save_features(&self, run: &Path) -> Result<()> {
        if let Self::Pretrained(encoder) = self { encoder.save_features(&run.join(FEATURES)) } else { Ok(()) }
    }

    pub fn share_features(&self, known: Encoded) -> Encoded {
        if let Self::Pretrained(encoder) = self { encoder.share_features(known) } else { known }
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
