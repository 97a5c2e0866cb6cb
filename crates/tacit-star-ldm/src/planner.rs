//! The two transformers on either side of the language model (figure 1 and appendix F.1).

use burn::module::Param;
use burn::prelude::*;
use tacit_backbone::{Backbone, Linear, Precision::F32};
use tacit_core::Streams;
use tacit_core::parameters::normal;
use tacit_diffusion::{TimeEmbedding, Transformer, column, normalised, projection};

use crate::StarLdmConfig;

#[derive(Module, Debug)]
pub struct Planner {
    time: TimeEmbedding,
    lift: Linear,
    prompter: Transformer,
    to_model: Linear,
    /// Stands for the language model's output where there is no prefix.
    null: Param<Tensor<3>>,
    from_model: Linear,
    skip: Linear,
    denoiser: Transformer,
    head: Linear,
    #[module(skip)]
    token_size: f64,
}

/// Noisy plans after the first transformer.
pub struct SoftPrompt {
    /// The language model's input, `[batch · slots, its width]`.
    pub tokens: Tensor<2>,
    states: Tensor<3>,
    time: Tensor<2>,
}

impl Planner {
    pub fn new(backbone: &Backbone, config: &StarLdmConfig, streams: Streams) -> Self {
        let device = backbone.device();
        let model = backbone.config().width;
        let width = config.planner.width;
        let slots = config.slots;
        let layer = |name, dims, gain| projection(dims, gain, streams.named(name), &device);
        let [prompter, denoiser] =
            ["prompter", "denoiser"].map(|name| config.planner.init(slots, streams.named(name), &device));
        Self {
            time: TimeEmbedding::new(width, 1.0, streams.named("time"), &device),
            lift: layer("lift", [slots * width, config.channels], 1.0),
            prompter,
            to_model: layer("to_model", [model, width], 1.0),
            null: normal([1, 1, model], 1.0, streams.named("null"), &device),
            from_model: layer("from_model", [width, model], 0.7),
            skip: layer("skip", [width, width], 0.7),
            denoiser,
            // For standardised plans, v = 0 is the best guess without any knowledge.
            head: layer("head", [config.channels, slots * width], 0.0),
            token_size: 0.1 * backbone.config().embedding_scale,
        }
    }

    /// Reads noisy plans `[batch, channels]`, each at its time.
    pub fn prompt(&self, noisy: Tensor<2>, times: &[f64]) -> SoftPrompt {
        let time = self.time.forward(times, &noisy.device());
        let lifted = self.lift.forward(noisy, None, F32).reshape([times.len() as i64, -1, time.dims()[1] as i64]);
        let states = self.prompter.forward(lifted, time.clone()); // [batch, slots, width]
        SoftPrompt {
            tokens: self.to_model.forward(states.clone(), None, F32).flatten(0, 1) * self.token_size,
            states,
            time,
        }
    }

    /// Predicts `v` `[batch, channels]` from the language model's final hidden states of the soft tokens. A row whose
    /// item of `kept` is 0 has the null embedding in their place.
    pub fn denoise(&self, prompt: &SoftPrompt, read: Tensor<2>, kept: &[f64]) -> Tensor<2> {
        let [batch, slots, _] = prompt.states.dims();
        let kept = column(kept, &read.device().without_autodiff()).unsqueeze_dim::<3>(2);
        let read =
            normalised(read).reshape([batch as i64, slots as i64, -1]) * kept.clone() + self.null.val() * (-kept + 1.0);
        // One layer over the two joined is the sum of a layer over each.
        let joined = self.from_model.forward(read, Some(self.skip.forward(prompt.states.clone(), None, F32)), F32);
        self.head.forward(self.denoiser.forward(joined, prompt.time.clone()).flatten(1, 2), None, F32)
    }
}
