//! The way from an image's features into the transformer.

use burn::prelude::*;
use tacit_core::parameters::normal;
use tacit_core::{Error, IMAGE, Prompt, Result, Streams, require, require_within};
use tacit_ops::gelu;

use crate::projector::Projector;
use crate::{Backbone, Linear, Pass};

impl Backbone {
    /// The same model with a new projector, for images whose features are `[slots, channels]`.
    ///
    /// Call it after [`Self::with_lora`], which freezes what is there.
    pub fn with_images(mut self, [slots, channels]: [usize; 2], seed: u64) -> Result<Self> {
        let config = self.config();
        let device = self.device();
        let streams = Streams::new(seed).named(IMAGE);
        require!(
            (1..config.context).contains(&slots),
            "an image takes {slots} slots and the context holds {}; give it fewer, or raise model.context",
            config.context
        );
        require_within!("an image slot's channels", channels, 1..=1 << 20);
        let width = config.width;
        let std = config.init_std;
        // Features are near unit size, and should come out near the size of an embedding.
        self.projector = Some(Projector {
            up: Linear::new([width, channels], true, (channels as f64).powf(-0.5), streams.named("up"), &device),
            down: Linear::new([width, width], true, 2.0 * std / (width as f64).sqrt(), streams.named("down"), &device),
            places: normal([slots, width], std, streams.named("places"), &device),
            slots,
            channels,
        });
        Ok(self)
    }

    /// The `[slots, channels]` of the images that it reads, if it reads any.
    pub fn image_shape(&self) -> Option<[usize; 2]> {
        self.projector.as_ref().map(|projector| [projector.slots, projector.channels])
    }

    /// A pass over the layouts of some prompts or sequences. It holds the table [`IMAGE`] for their image slots.
    ///
    /// A vision-language model's [framed](tacit_core::Features::framed) features are input vectors as they are.
    pub fn pass_over(&self, prompts: &[impl AsRef<Prompt>], dropout: Option<Streams>) -> Result<Pass<'static>> {
        let images: Vec<_> = prompts.iter().filter_map(|prompt| prompt.as_ref().image.as_ref()).collect();
        if images.is_empty() {
            return Ok(Pass::new(dropout));
        }
        let values = images.iter().map(|image| image.values()).collect::<Vec<_>>().concat();
        let width = self.config().width;
        if self.projector.is_none() && images.iter().all(|image| image.is_framed() && image.shape()[1] == width) {
            let dims = [values.len() / width, width];
            return Ok(Pass::new(dropout)
                .with_vectors(IMAGE, Tensor::from_data(TensorData::new(values, dims), &self.device())));
        }
        let (projector, shape) = self.projector.as_ref().zip(self.image_shape()).ok_or_else(|| {
            Error::Input("a prompt has an image and this model reads none; train one on data with images".into())
        })?;
        require!(
            images.iter().all(|image| image.shape()[1] == shape[1] && image.shape()[0].is_multiple_of(shape[0])),
            "an image's features are not {shape:?}; use the encoder that this model was trained with"
        );
        let dims = [values.len() / (shape[0] * shape[1]), shape[0], shape[1]];
        let features = Tensor::<3>::from_data(TensorData::new(values, dims), &self.device());
        let inner = gelu(projector.up.forward(features, None, self.precision()));
        let vectors = projector.down.forward(inner, None, self.precision()) + projector.places.val().unsqueeze();
        Ok(Pass::new(dropout).with_vectors(IMAGE, vectors.flatten(0, 1))) // [images * slots, width]
    }
}
