//! The auto-encoder between a chain of thought and a block of latents.
//!
//! ```text
//! encoder   query … query  chain      bidirectional attention
//! decoder   <sep>  z₁ … z_B  chain
//! ```
//!
//! Neither encoder nor decoder sees the question. A block's mean is normalised to unit scale, like the flow's noise.

use burn::module::Param;
use burn::prelude::*;
use rand::RngExt;
use tacit_backbone::{Backbone, Cache, Continuation, Linear, Pass, Precision, Read};
use tacit_core::{
    Decoding, Gaussian, Input, Layout, Losses, Prompt, Result, Sequence, Sight, Slot, Step, Streams, Token, noise_rows,
    require,
};
use tacit_ops::rms_norm;

use crate::{LadiConfig, VaeConfig};

/// The name of the chain's cross-entropy given its block.
pub const CHAIN: &str = "chain";
/// The name of the KL from a block's posterior to the standard normal, per latent dimension.
pub const VAE_KL: &str = "vae_kl";
const QUERY: &str = "query";
const BLOCK: &str = "block";
/// The initial log-variance: low enough, next to the means, that the decoder can read them.
const START_LOG_VARIANCE: f64 = -4.0;

/// Encodes a chain of thought as a block `[slots * channels]`, and decodes it again.
#[derive(Module, Debug)]
pub struct Vae {
    encoder: Backbone,
    queries: Param<Tensor<2>>,
    mean: Linear,
    log_variance: Linear,
    input: Linear,
    places: Param<Tensor<2>>,
    decoder: Backbone,
    #[module(skip)]
    shape: [usize; 2],
    #[module(skip)]
    config: VaeConfig,
}

impl Vae {
    /// An auto-encoder for the tokens of `backbone`, with which it shares no parameters.
    pub fn new(backbone: &Backbone, config: &LadiConfig, streams: Streams) -> Result<Self> {
        config.check()?;
        let &LadiConfig { slots, channels, vae: VaeConfig { layers, width, .. }, .. } = config;
        let half = |name| backbone.companion(layers, width, streams.named(name)).map_err(|error| error.at("ladi.vae"));
        let encoder = half("encoder")?;
        let decoder = half("decoder")?;
        let layer = |name, dims: [usize; 2], gain: f64| {
            Linear::new(dims, true, gain / (dims[1] as f64).sqrt(), streams.named(name), &backbone.device())
        };
        Ok(Self {
            queries: encoder.new_embedding(slots, streams.named(QUERY)),
            mean: layer("mean", [channels, width], 1.0),
            log_variance: layer("log_variance", [channels, width], 0.1),
            input: layer("input", [width, channels], decoder.config().init_std),
            places: decoder.new_embedding(slots, streams.named("places")),
            encoder,
            decoder,
            shape: [slots, channels],
            config: config.vae.clone(),
        })
    }

    /// The posterior of each chain's block: `[chains, slots * channels]`.
    pub fn encode(&self, chains: &[Vec<Token>]) -> Result<Gaussian> {
        let [slots, channels] = self.shape;
        let count = chains.len();
        let row = |chain: &Vec<Token>| {
            let queries = (0..slots).map(|row| Input::Vector { source: QUERY, row });
            let inputs = queries.chain(chain.iter().copied().map(Input::Token));
            inputs.enumerate().map(|(position, input)| Slot::new(input, position, Sight::of_token(0))).collect()
        };
        let rows: Vec<Vec<_>> = chains.iter().map(row).collect();
        let is_query = |_, slot: &Slot| slot.position < slots;
        let pass = Pass::default().with_vectors(QUERY, self.queries.val()).reading(Read::Where(&is_query));
        let hidden = self.encoder.forward(&Cache::default(), &rows, &pass)?.hidden; // [chains * slots, width]
        let block =
            |layer: &Linear| layer.forward(hidden.clone(), None, Precision::F32).reshape([count, slots * channels]);
        let mean = rms_norm(block(&self.mean), Tensor::ones([slots * channels], &hidden.device()), 1e-6);
        Ok(Gaussian::new(mean, (block(&self.log_variance) + START_LOG_VARIANCE).clamp(-20.0, 2.0)))
    }

    /// The likeliest chain of each block, up to `max_tokens` long. Call it outside autodiff.
    pub fn decode(&self, blocks: Tensor<2>, max_tokens: usize) -> Result<Vec<Vec<Token>>> {
        let prompts = vec![Prompt::new(vec![self.decoder.vocabulary().separator]); blocks.dims()[0]];
        let (layouts, pass) = self.reading(self.decoder.prompt_layouts(&prompts)?, blocks)?;
        let stepper = Continuation::new(&self.decoder, &layouts, pass, max_tokens)?;
        let chains = self.decoder.decode(stepper, &prompts, &Decoding::greedy(max_tokens))?;
        Ok(chains.into_iter().map(|chain| chain.tokens).collect())
    }

    /// The decoder's layouts with each one's block in place, and their forward-pass settings.
    fn reading(&self, mut layouts: Vec<Layout>, blocks: Tensor<2>) -> Result<(Vec<Layout>, Pass<'static>)> {
        let [slots, channels] = self.shape;
        let count = layouts.len();
        require!(blocks.dims() == [count, slots * channels], "a block has {} values; give that many", slots * channels);
        for (index, layout) in layouts.iter_mut().enumerate() {
            let rows = index * slots..(index + 1) * slots;
            layout.insert_before_answer(rows.map(|row| Input::Vector { source: BLOCK, row }));
        }
        let vectors = self.input.forward(blocks.reshape([count, slots, channels]), None, Precision::F32);
        Ok((layouts, Pass::default().with_vectors(BLOCK, (vectors + self.places.val().unsqueeze()).flatten(0, 1))))
    }

    /// [`CHAIN`] and [`VAE_KL`] on a batch's chains of thought. Only training adds noise and replaces tokens.
    pub fn loss(&self, batch: &[Sequence], step: &Step<'_>) -> Result<Losses> {
        let vocabulary = self.decoder.vocabulary();
        let chains = chains(batch);
        let streams = |purpose| (0..batch.len()).map(move |row| step.streams.named(purpose).row(row));
        let mut shown = chains.clone();
        for (chain, mut rng) in shown.iter_mut().zip(streams("substitution").map(Streams::rng)) {
            for token in chain.iter_mut().filter(|_| step.training) {
                if rng.random_bool(self.config.substitution) {
                    *token = rng.random_range(0..vocabulary.size);
                }
            }
        }
        let posterior = self.encode(&shown)?;
        let size = self.shape[0] * self.shape[1];
        let noise = |purpose| noise_rows(streams(purpose), size, &posterior.mean.device());
        let blocks = match step.training {
            true => posterior.sample(noise("posterior")) + noise("block") * self.config.noise,
            false => posterior.mean.clone(),
        };
        let written = |chain: Vec<_>| Sequence::new(vec![vocabulary.separator], [chain, vec![vocabulary.end]].concat());
        let layouts = self.decoder.layouts(&chains.into_iter().map(written).collect::<Vec<_>>())?;
        let (mut layouts, pass) = self.reading(layouts, blocks)?;
        let slots = layouts.iter_mut().flat_map(|layout| &mut layout.slots);
        slots.filter_map(|slot| slot.target.as_mut()).for_each(|target| target.term = CHAIN);
        let losses = self.decoder.losses(&[&self.decoder.forward(&Cache::default(), &layouts, &pass)?]);
        let standard = Gaussian::new(posterior.mean.zeros_like(), posterior.mean.zeros_like());
        let divergence = posterior.divergence_from(&standard) / size as f64;
        Ok(losses.with(VAE_KL, divergence, batch.len()).weighted(VAE_KL, self.config.kl_weight))
    }
}

/// Each sequence's reasoning steps, concatenated.
pub(crate) fn chains(batch: &[Sequence]) -> Vec<Vec<Token>> {
    batch.iter().map(|sequence| sequence.steps.concat()).collect()
}
