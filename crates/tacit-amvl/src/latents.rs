//! AMVL's latents without a backbone: their distributions, their injection, and their use as an add-on to another
//! method.

use burn::module::Param;
use burn::prelude::*;
use tacit_backbone::{Backbone, Cache, Guest, Pass, Read, Seat};
use tacit_core::{Decoding, Input, Layout, Losses, Prompt, Result, Sequence, Slot, Step, Streams, Token, noise_rows};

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

/// The markers and the head, as a [`Guest`]: an add-on to another method. Make them with [`AmvlConfig::latents`].
#[derive(Module, Debug)]
pub struct Latents {
    markers: Param<Tensor<2>>,
    head: Head,
    #[module(skip)]
    pub(crate) config: AmvlConfig,
}

impl AmvlConfig {
    /// The latents alone, to add to another method on `backbone` with [`Host::with`](tacit_backbone::Host::with).
    pub fn latents(&self, backbone: &Backbone, seed: u64) -> Result<Latents> {
        let head = self.new_head(backbone.config().width, backbone.config().init_std, seed, &backbone.device())?;
        let like = ("amvl.start_like", &self.start_like[..]);
        let markers = backbone.new_embedding_like(self.slots + 2, like, Streams::new(seed).named(MARKER))?;
        Ok(Latents { markers, head, config: self.clone() })
    }

    /// Equations 3 and 4, with their weights when the fraction `progress` of training is done.
    pub fn divergences(&self, prior: &Gaussian, posterior: &Gaussian, progress: f64) -> Losses {
        let held = |side: &Gaussian, term| match [StopGradient::Both, term].contains(&self.stop_gradient) {
            true => side.detached(),
            false => side.clone(),
        };
        let [beta, gamma] = self.weights_at(progress);
        let count = prior.mean.dims()[0];
        let forward = held(posterior, StopGradient::Forward).divergence_from(prior);
        let reverse = held(prior, StopGradient::Reverse).divergence_from(posterior);
        let losses = Losses::default().with(FORWARD_KL, forward, count).with(REVERSE_KL, reverse, count);
        losses.weighted(FORWARD_KL, beta).weighted(REVERSE_KL, gamma)
    }
}

/// Prompts whose keys and values are cached.
pub(crate) struct Questions {
    pub layouts: Vec<Layout>,
    pub cache: Cache,
}

impl Questions {
    pub fn read(
        backbone: &Backbone,
        layouts: Vec<Layout>,
        prompts: &[impl AsRef<Prompt>],
        mut cache: Cache,
        dropout: Option<Streams>,
    ) -> Result<Self> {
        let rows: Vec<_> = layouts.iter().map(|layout| &layout.slots[..layout.prompt_length()]).collect();
        let pass = backbone.pass_over(prompts, dropout)?.reading(Read::Where(&|_, _| false));
        cache.append(&backbone.forward(&cache, &rows, &pass)?);
        Ok(Self { layouts, cache })
    }
}

pub(crate) fn rename_targets(layouts: &mut [Layout], term: &'static str) {
    let slots = layouts.iter_mut().flat_map(|layout| &mut layout.slots);
    slots.filter_map(|slot| slot.target.as_mut()).for_each(|target| target.term = term);
}

impl Latents {
    pub(crate) fn prior(
        &self,
        backbone: &Backbone,
        questions: &Questions,
        dropout: Option<Streams>,
    ) -> Result<Gaussian> {
        self.infer(backbone, questions, &vec![&[][..]; questions.layouts.len()], dropout)
    }

    pub(crate) fn posterior(
        &self,
        backbone: &Backbone,
        questions: &Questions,
        batch: &[Sequence],
        dropout: Option<Streams>,
    ) -> Result<Gaussian> {
        self.infer(backbone, questions, &batch.iter().map(|sequence| &sequence.answer[..]).collect::<Vec<_>>(), dropout)
    }

    /// The latents that training reconstructs from.
    pub(crate) fn sample(&self, from: &Gaussian, batch: &[Sequence], step: &Step<'_>) -> Tensor<2> {
        self.draw(from, 1.0, batch.iter().enumerate().map(|(row, sequence)| step.of_row(row, sequence)))
    }

    /// The latents that generation answers from.
    pub(crate) fn guess(
        &self,
        backbone: &Backbone,
        questions: &Questions,
        prompts: &[Prompt],
        decoding: &Decoding,
    ) -> Result<Tensor<2>> {
        let streams = Prompt::numbered(prompts).into_iter().map(|prompt| prompt.streams(Streams::new(decoding.seed)));
        Ok(self.draw(&self.prior(backbone, questions, None)?, self.config.latent_temperature, streams))
    }

    /// Puts `latents` and their markers between each prompt and its answer.
    pub(crate) fn inject(&self, latents: Tensor<2>, layouts: &mut [Layout], pass: &mut Pass<'_>) {
        let slots = self.config.slots;
        let marker = |row| [Input::Vector { source: MARKER, row }];
        for (index, layout) in layouts.iter_mut().enumerate() {
            let injected = (index * slots..(index + 1) * slots).map(|row| Input::Vector { source: LATENT, row });
            layout.insert_before_answer(marker(0).into_iter().chain(injected).chain(marker(slots + 1)));
        }
        pass.vectors.extend([(MARKER, self.markers.val()), (LATENT, self.head.inject(latents))]);
    }

    /// The distribution at the placeholders when they follow each question and the tokens `shown`.
    fn infer(
        &self,
        backbone: &Backbone,
        questions: &Questions,
        shown: &[&[Token]],
        dropout: Option<Streams>,
    ) -> Result<Gaussian> {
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
        Ok(self.head.distribution(backbone.forward(&questions.cache, &rows, &pass)?.hidden))
    }

    /// `μ + temperature σ ε`, with each row's `ε` from its own random generator.
    pub(crate) fn draw(&self, from: &Gaussian, temperature: f64, streams: impl Iterator<Item = Streams>) -> Tensor<2> {
        if self.config.deterministic || temperature == 0.0 {
            return from.mean.clone();
        }
        let rows = streams.map(|streams| streams.named(LATENT));
        let width = self.config.slots * self.config.channels;
        from.sample(noise_rows(rows, width, &from.mean.device()).reshape(from.mean.dims()) * temperature)
    }
}

impl Guest for Latents {
    fn seat(&self) -> Seat {
        Seat::Before
    }

    /// Evaluation injects the prior's means, so that its loss has not seen the answer.
    fn teach(
        &self,
        backbone: &Backbone,
        batch: &[Sequence],
        step: &Step<'_>,
        layouts: &mut [Layout],
        pass: &mut Pass<'_>,
    ) -> Result<Losses> {
        if self.config.slots == 0 {
            return Ok(Losses::default());
        }
        let dropout = |pass| step.dropout(pass).map(|streams| streams.named(LATENT));
        let questions = Questions::read(backbone, layouts.into(), batch, Cache::default(), dropout(0))?;
        let prior = self.prior(backbone, &questions, dropout(1))?;
        let posterior = self.posterior(backbone, &questions, batch, dropout(2))?;
        if step.training {
            rename_targets(layouts, RECONSTRUCTION);
        }
        self.inject(
            if step.training { self.sample(&posterior, batch, step) } else { prior.mean.clone() },
            layouts,
            pass,
        );
        Ok(self.config.divergences(&prior, &posterior, step.progress))
    }

    fn answer(
        &self,
        backbone: &Backbone,
        prompts: &[Prompt],
        decoding: &Decoding,
        layouts: &mut [Layout],
        pass: &mut Pass<'_>,
    ) -> Result<()> {
        if self.config.slots > 0 {
            let questions = Questions::read(backbone, layouts.into(), prompts, Cache::default(), None)?;
            self.inject(self.guess(backbone, &questions, prompts, decoding)?, layouts, pass);
        }
        Ok(())
    }
}
