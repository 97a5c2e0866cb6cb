//! Appendix B: the prior `p(z | c)` and the posterior `q(z | c, y)`, for a context `c` and what follows it.
//!
//! The paper's encoder is a pretrained DeBERTa. Ours is a small transformer on the policy's own tokens.

use burn::prelude::*;
use tacit_backbone::{Backbone, Cache, Linear, Pass, Precision, Read};
use tacit_core::{Gaussian, Layout, Prompt, Result, Streams, Token, require};

use crate::I2bConfig;

/// The encoder of the conditional VAE. Its decoder is the policy, through an [`Injector`](crate::Injector).
#[derive(Module, Debug)]
pub struct Cvae {
    encoder: Backbone,
    prior: Linear,
    posterior: Linear,
}

impl Cvae {
    /// An encoder for the tokens of `backbone`, with which it shares no parameters.
    pub fn new(backbone: &Backbone, config: &I2bConfig, streams: Streams) -> Result<Self> {
        config.check(backbone.config().layers)?;
        let dims = [2 * config.channels, config.encoder_width];
        let device = backbone.device();
        let encoder = backbone.companion(config.encoder_layers, dims[1], streams);
        let encoder = encoder.map_err(|error| error.at("i2b.encoder_width"))?;
        let head = |name| Linear::new(dims, true, 0.3 / (dims[1] as f64).sqrt(), streams.named(name), &device);
        Ok(Self { encoder, prior: head("prior"), posterior: head("posterior") })
    }

    /// `p(z | c)`: `[contexts, channels]`.
    pub fn prior(&self, contexts: &[Vec<Token>]) -> Result<Gaussian> {
        self.encode(&self.prior, contexts.iter().cloned())
    }

    /// `q(z | c, y)`. An end token shows the encoder where the context stops.
    pub fn posterior(&self, contexts: &[Vec<Token>], continuations: &[&[Token]]) -> Result<Gaussian> {
        let end = [self.encoder.vocabulary().end];
        self.encode(&self.posterior, contexts.iter().zip(continuations).map(|(c, y)| [c, &end[..], y].concat()))
    }

    /// Equations 16 and 17: encode bidirectionally, mean-pool, and project.
    fn encode(&self, head: &Linear, texts: impl Iterator<Item = Vec<Token>>) -> Result<Gaussian> {
        let prompts: Vec<_> = texts.map(Prompt::new).collect();
        require!(prompts.iter().all(|prompt| !prompt.tokens.is_empty()), "a context is empty; give it a token");
        let layouts: Vec<_> = prompts.iter().map(|prompt| Layout::of_prompt(prompt, true)).collect();
        let hidden = self.encoder.forward(&Cache::default(), &layouts, &Pass::default().reading(Read::All))?.hidden;
        let tokens = hidden.dims()[0];
        let mut start = 0;
        let mut averaging = vec![0.0f32; prompts.len() * tokens];
        for (row, prompt) in averaging.chunks_mut(tokens).zip(&prompts) {
            row[start..][..prompt.length()].fill(1.0 / prompt.length() as f32);
            start += prompt.length();
        }
        let averaging = Tensor::<2>::from_data(TensorData::new(averaging, [prompts.len(), tokens]), &hidden.device());
        let both = head.forward(averaging.matmul(hidden), None, Precision::F32); // [texts, 2 * channels]
        let half = |index: usize| both.clone().narrow(1, index * both.dims()[1] / 2, both.dims()[1] / 2);
        Ok(Gaussian::new(half(0), half(1).clamp(-20.0, 5.0)))
    }
}
