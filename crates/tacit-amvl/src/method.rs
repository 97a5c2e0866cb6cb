//! Sections 3.3 and 3.4: the three passes, and the objective `L_NTP + β L_fwd + γ L_rev`.
//!
//! ```text
//! prior      x      <start> slot … slot
//! posterior  x  y   <start> slot … slot
//! decoder    x      <start>  z₁  …  z_k  <end>  y
//! ```
//!
//! `x` sees none of what follows it, so the passes share its keys and values.

use burn::module::Param;
use burn::prelude::*;
use tacit_backbone::{Backbone, Cache, Continuation, Pass, Read};
use tacit_core::{
    Decoding, Examination, Figures, Input, Layout, Losses, Method, NEXT_TOKEN, Prediction, Prompt, Result, Sequence,
    Slot, Stage, Step, Streams, Token, noise_rows,
};

use crate::{AmvlConfig, Gaussian, Head, StopGradient};

/// The name of the answer's cross-entropy given a sample of the posterior.
pub const RECONSTRUCTION: &str = "reconstruction";
/// The name of `KL(sg[posterior] ‖ prior)`.
pub const FORWARD_KL: &str = "forward_kl";
/// The name of `KL(sg[prior] ‖ posterior)`.
pub const REVERSE_KL: &str = "reverse_kl";
/// The learned inputs: the start marker, the `k` placeholders, and the end marker.
const MARKER: &str = "marker";
/// The injected latents, row after row.
const LATENT: &str = "variational_latent";

/// A backbone with latent slots. Make one with [`AmvlConfig::init`].
#[derive(Module, Debug)]
pub struct Amvl {
    backbone: Backbone,
    markers: Param<Tensor<2>>,
    head: Head,
    #[module(skip)]
    pub(crate) config: AmvlConfig,
}

impl AmvlConfig {
    /// Gives `backbone` its markers, placeholders and head, which follow from `seed`.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<Amvl> {
        let head = self.new_head(backbone.config().width, backbone.config().init_std, seed, &backbone.device())?;
        let markers = backbone.new_embedding(self.slots + 2, Streams::new(seed).named(MARKER));
        Ok(Amvl { backbone, markers, head, config: self.clone() })
    }

    /// Equations 3 and 4, with their weights when the share `progress` of training is done.
    pub fn divergences(&self, prior: &Gaussian, posterior: &Gaussian, progress: f64) -> Losses {
        let held = |side: &Gaussian, term| match [StopGradient::Both, term].contains(&self.stop_gradient) {
            true => side.detached(),
            false => side.clone(),
        };
        let ([beta, gamma], count) = (self.weights_at(progress), prior.mean.dims()[0]);
        let forward = held(posterior, StopGradient::Forward).divergence_from(prior);
        let reverse = held(prior, StopGradient::Reverse).divergence_from(posterior);
        let losses = Losses::default().with(FORWARD_KL, forward, count).with(REVERSE_KL, reverse, count);
        losses.weighted(FORWARD_KL, beta).weighted(REVERSE_KL, gamma)
    }
}

/// Some prompts, read once.
pub(crate) struct Questions {
    layouts: Vec<Layout>,
    cache: Cache,
}

impl Amvl {
    /// The backbone. Alone it generates without latents, which is not how it was trained.
    pub fn backbone(&self) -> &Backbone {
        &self.backbone
    }

    /// `p(Z | x)`, as `[prompts * slots, channels]`.
    pub fn prior(&self, prompts: &[Prompt]) -> Result<Gaussian> {
        self.infer(&self.ask(prompts, 0)?, &vec![&[][..]; prompts.len()], None)
    }

    /// `q(Z | x, y)`, as `[sequences * slots, channels]`.
    pub fn posterior(&self, batch: &[Sequence]) -> Result<Gaussian> {
        self.infer(&self.read(self.backbone.layouts(batch)?, batch, Cache::default(), None)?, &answers(batch), None)
    }

    /// Continues each prompt from the given latents, `[prompts * slots, channels]`.
    pub fn answer_from(&self, prompts: &[Prompt], latents: Tensor<2>, decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.write(self.ask(prompts, decoding.max_tokens)?, prompts, latents, decoding)
    }

    fn ask(&self, prompts: &[Prompt], max_tokens: usize) -> Result<Questions> {
        let cache = self.backbone.generation_cache(max_tokens.saturating_add(self.config.slots + 2))?;
        self.read(self.backbone.prompt_layouts(prompts)?, prompts, cache, None)
    }

    fn read(
        &self,
        layouts: Vec<Layout>,
        prompts: &[impl AsRef<Prompt>],
        mut cache: Cache,
        dropout: Option<Streams>,
    ) -> Result<Questions> {
        let rows: Vec<_> = layouts.iter().map(|layout| &layout.slots[..layout.prompt_length()]).collect();
        let pass = self.backbone.pass_over(prompts, dropout)?.reading(Read::Where(&|_, _| false));
        cache.append(&self.backbone.forward(&cache, &rows, &pass)?);
        Ok(Questions { layouts, cache })
    }

    /// The distribution at the placeholders when they follow each question and the tokens `shown`.
    fn infer(&self, questions: &Questions, shown: &[&[Token]], dropout: Option<Streams>) -> Result<Gaussian> {
        let row = |(layout, shown): (&Layout, &&[Token])| {
            let block = (0..=self.config.slots).map(|row| Input::Vector { source: MARKER, row });
            let next = |last: &mut Slot, input| {
                *last = Slot::new(input, last.position + 1, last.sight.after(last.sight.after + 1));
                Some(*last)
            };
            let inputs = shown.iter().copied().map(Input::Token).chain(block);
            inputs.scan(layout.slots[layout.prompt_length() - 1], next).collect()
        };
        let rows: Vec<Vec<Slot>> = questions.layouts.iter().zip(shown).map(row).collect();
        let is_placeholder = |_, slot: &Slot| matches!(slot.input, Input::Vector { row: 1.., .. });
        let pass = Pass::new(dropout).with_vectors(MARKER, self.markers.val()).reading(Read::Where(&is_placeholder));
        Ok(self.head.distribution(self.backbone.forward(&questions.cache, &rows, &pass)?.hidden))
    }

    /// The decoder's slots behind each question, and the pass that puts `latents` into them.
    fn decoder(&self, questions: &Questions, latents: Tensor<2>) -> (Vec<Vec<Slot>>, Pass<'static>) {
        let (slots, marker) = (self.config.slots, |row| [Input::Vector { source: MARKER, row }]);
        let row = |(index, mut layout): (usize, Layout)| {
            let injected = (index * slots..(index + 1) * slots).map(|row| Input::Vector { source: LATENT, row });
            layout.insert_before_answer(marker(0).into_iter().chain(injected).chain(marker(slots + 1)));
            layout.slots.split_off(layout.prompt_length())
        };
        let pass =
            Pass::default().with_vectors(MARKER, self.markers.val()).with_vectors(LATENT, self.head.inject(latents));
        (questions.layouts.iter().cloned().enumerate().map(row).collect(), pass)
    }

    /// Equation 11's cross-entropy, under the name `term`.
    fn reconstruct(
        &self,
        questions: &Questions,
        latents: Tensor<2>,
        term: &'static str,
        dropout: Option<Streams>,
    ) -> Result<Losses> {
        let (mut rows, pass) = self.decoder(questions, latents);
        rows.iter_mut().flatten().filter_map(|slot| slot.target.as_mut()).for_each(|target| target.term = term);
        Ok(self.backbone.losses(&[&self.backbone.forward(&questions.cache, &rows, &pass.with_dropout(dropout))?]))
    }

    fn write(
        &self,
        questions: Questions,
        prompts: &[Prompt],
        latents: Tensor<2>,
        decoding: &Decoding,
    ) -> Result<Vec<Prediction>> {
        let expected = [prompts.len() * self.config.slots, self.config.channels];
        tacit_core::require!(latents.dims() == expected, "the latents are {:?}; give {expected:?}", latents.dims());
        let (rows, pass) = self.decoder(&questions, latents);
        self.backbone.decode(Continuation::after(&self.backbone, questions.cache, &rows, pass)?, prompts, decoding)
    }

    /// `μ + temperature σ ε`, with each row's `ε` from its own streams.
    pub(crate) fn draw(&self, from: &Gaussian, temperature: f64, streams: impl Iterator<Item = Streams>) -> Tensor<2> {
        if self.config.deterministic || temperature == 0.0 {
            return from.mean.clone();
        }
        let (rows, width) = (streams.map(|streams| streams.named(LATENT)), self.config.slots * self.config.channels);
        from.sample(noise_rows(rows, width, &from.mean.device()).reshape(from.mean.dims()) * temperature)
    }
}

fn answers(batch: &[Sequence]) -> Vec<&[Token]> {
    batch.iter().map(|sequence| &sequence.answer[..]).collect()
}

impl Method for Amvl {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let layouts = self.backbone.layouts(batch)?;
        if self.config.warm_up && step.stage == 0 {
            let pass = self.backbone.pass_over(batch, step.dropout(0))?;
            return Ok(self.backbone.losses(&[&self.backbone.forward(&Cache::default(), &layouts, &pass)?]));
        }
        let questions = self.read(layouts, batch, Cache::default(), step.dropout(0))?;
        let prior = self.infer(&questions, &vec![&[][..]; batch.len()], step.dropout(1))?;
        let posterior = self.infer(&questions, &answers(batch), step.dropout(2))?;
        let latents =
            self.draw(&posterior, 1.0, batch.iter().enumerate().map(|(row, sequence)| step.of_row(row, sequence)));
        let losses = self.reconstruct(&questions, latents, RECONSTRUCTION, step.dropout(3))?
            + self.config.divergences(&prior, &posterior, step.progress);
        if step.training {
            return Ok(losses);
        }
        // The posterior has seen the answer, so only this term compares with another method's loss.
        Ok(losses + self.reconstruct(&questions, prior.mean, NEXT_TOKEN, None)?.weighted(NEXT_TOKEN, 0.0))
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        let questions = self.ask(prompts, decoding.max_tokens)?;
        let prior = self.infer(&questions, &vec![&[][..]; prompts.len()], None)?;
        let streams = Prompt::numbered(prompts).into_iter().map(|prompt| prompt.streams(Streams::new(decoding.seed)));
        self.write(questions, prompts, self.draw(&prior, self.config.latent_temperature, streams), decoding)
    }

    fn stages(&self) -> Vec<Stage> {
        self.config.warm_up.then(|| Stage::preparing("warm_up")).into_iter().chain([Stage::new("train")]).collect()
    }

    fn figures(&self, examination: &Examination<'_>) -> Result<Figures> {
        self.leakage(examination)
    }
}
