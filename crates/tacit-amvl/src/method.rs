//! Sections 3.3 and 3.4: the three forward passes, and the objective `L_NTP + β L_fwd + γ L_rev`.
//!
//! ```text
//! prior      x      <start> slot … slot
//! posterior  x  y   <start> slot … slot
//! decoder    x      <start>  z₁  …  z_k  <end>  y
//! ```
//!
//! `x` attends to nothing that follows it, so the passes share its keys and values.

use burn::prelude::*;
use tacit_backbone::{Backbone, Cache, Continuation, Guests, Host, Pass, Seat};
use tacit_core::{
    Decoding, Examination, Figures, Layout, Losses, Method, NEXT_TOKEN, Prediction, Prompt, Result, RunningBatch,
    Sequence, Slot, Stage, Step, View, require,
};

use crate::latents::{Questions, rename_targets};
use crate::{AmvlConfig, Gaussian, Latents, RECONSTRUCTION};

/// A backbone with latent slots. Make one with [`AmvlConfig::init`].
#[derive(Module, Debug)]
pub struct Amvl {
    backbone: Backbone,
    pub(crate) guest: Latents,
}

impl AmvlConfig {
    /// Gives `backbone` its markers, placeholders and head, which follow from `seed`.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<Amvl> {
        require!(self.slots > 0, "amvl.slots is 0, which only switches it off in another method; use at least 1");
        Ok(Amvl { guest: self.latents(&backbone, seed)?, backbone })
    }
}

/// The slots that the cache of the questions lacks.
fn after_prompts(layouts: &[Layout]) -> Vec<&[Slot]> {
    layouts.iter().map(|layout| &layout.slots[layout.prompt_length()..]).collect()
}

impl Amvl {
    /// `p(Z | x)`, as `[prompts * slots, channels]`.
    pub fn prior(&self, prompts: &[Prompt]) -> Result<Gaussian> {
        self.guest.prior(&self.backbone, &self.ask(prompts, 0)?, None)
    }

    /// `q(Z | x, y)`, as `[sequences * slots, channels]`.
    pub fn posterior(&self, batch: &[Sequence]) -> Result<Gaussian> {
        let questions = Questions::read(&self.backbone, self.backbone.layouts(batch)?, batch, Cache::default(), None)?;
        self.guest.posterior(&self.backbone, &questions, batch, None)
    }

    /// Continues each prompt from the given latents, `[prompts * slots, channels]`.
    pub fn answer_from(&self, prompts: &[Prompt], latents: Tensor<2>, decoding: &Decoding) -> Result<Vec<Prediction>> {
        let start = self.start_from(self.ask(prompts, decoding.max_tokens)?, latents)?;
        self.backbone.decode(start, prompts, decoding)
    }

    fn start(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Continuation<'_>> {
        let questions = self.ask(prompts, decoding.max_tokens)?;
        let latents = self.guest.guess(&self.backbone, &questions, prompts, decoding)?;
        self.start_from(questions, latents)
    }

    fn ask(&self, prompts: &[Prompt], max_tokens: usize) -> Result<Questions> {
        let cache = self.backbone.generation_cache(max_tokens.saturating_add(self.guest.config.slots + 2))?;
        Questions::read(&self.backbone, self.backbone.prompt_layouts(prompts)?, prompts, cache, None)
    }

    /// Equation 11's cross-entropy under the name `term`, and the losses of the add-on methods.
    fn reconstruct(
        &self,
        questions: &Questions,
        (latents, term): (Tensor<2>, &'static str),
        guests: &Guests<'_>,
        batch: &[Sequence],
        step: &Step<'_>,
    ) -> Result<Losses> {
        let backbone = &self.backbone;
        let mut layouts = questions.layouts.clone();
        let mut pass = Pass::new(step.dropout(3));
        rename_targets(&mut layouts, term);
        self.guest.inject(latents, &mut layouts, &mut pass);
        let theirs = guests.teach(Seat::After, backbone, batch, step, &mut layouts, &mut pass)?;
        Ok(backbone.losses(&[&backbone.forward(&questions.cache, &after_prompts(&layouts), &pass)?]) + theirs)
    }

    fn start_from(&self, questions: Questions, latents: Tensor<2>) -> Result<Continuation<'_>> {
        let expected = [questions.layouts.len() * self.guest.config.slots, self.guest.config.channels];
        require!(latents.dims() == expected, "the latents are {:?}; give {expected:?}", latents.dims());
        let Questions { mut layouts, cache } = questions;
        let mut pass = Pass::default();
        self.guest.inject(latents, &mut layouts, &mut pass);
        Continuation::after(&self.backbone, cache, &after_prompts(&layouts), pass)
    }
}

impl Host for Amvl {
    fn backbone(&self) -> &Backbone {
        &self.backbone
    }

    fn has_room(&self) -> bool {
        false
    }

    fn loss_with(&self, guests: &Guests<'_>, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let backbone = &self.backbone;
        let latents = &self.guest;
        let warming_up = latents.config.warm_up && step.stage == 0;
        if warming_up && !latents.config.warm_up_latents {
            return backbone.loss_among(&Guests::default(), batch, step, |_, _| {});
        }
        let questions = Questions::read(backbone, backbone.layouts(batch)?, batch, Cache::default(), step.dropout(0))?;
        let prior = latents.prior(backbone, &questions, step.dropout(1))?;
        if warming_up {
            let guess = if step.training { latents.sample(&prior, batch, step) } else { prior.mean };
            return self.reconstruct(&questions, (guess, NEXT_TOKEN), &Guests::default(), batch, step);
        }
        let posterior = latents.posterior(backbone, &questions, batch, step.dropout(2))?;
        let sample = (latents.sample(&posterior, batch, step), RECONSTRUCTION);
        let losses = self.reconstruct(&questions, sample, guests, batch, step)?;
        let losses = guests.weigh(losses + latents.config.divergences(&prior, &posterior, step.progress));
        if step.training {
            return Ok(losses);
        }
        // The posterior has seen the answer, so only this term compares with another method's loss.
        let unaided = self.reconstruct(&questions, (prior.mean, NEXT_TOKEN), &Guests::default(), batch, step)?;
        Ok(losses + unaided.weighted(NEXT_TOKEN, 0.0))
    }

    fn lay_out(
        &self,
        guests: &Guests<'_>,
        prompts: &[Prompt],
        decoding: &Decoding,
        layouts: &mut [Layout],
    ) -> Result<Pass<'_>> {
        guests.after(&self.guest).answer(&self.backbone, prompts, decoding, layouts)
    }
}

impl Method for Amvl {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.loss_with(&Guests::default(), batch, step)
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.decode(self.start(prompts, decoding)?, prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.running_batch(|prompts, decoding| self.start(prompts, decoding))
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        let batch = std::slice::from_ref(sequence);
        let prior = self.prior(&Sequence::prompts(batch))?;
        let posterior = self.posterior(batch)?;
        let beside = |title, sides: [Tensor<2>; 2]| {
            let sides = sides.map(tacit_ops::read);
            let channels = self.guest.config.channels;
            let rows = (0..self.guest.config.slots).flat_map(|slot| {
                ["prior", "posterior"].into_iter().zip(&sides).map(move |(side, all)| {
                    (format!("{side}, slot {}", slot + 1), all[slot * channels..][..channels].to_vec())
                })
            });
            View::Numbers(title, rows.collect())
        };
        Ok(vec![
            beside(
                "The latents' means: the prior's, and the posterior's, which has seen the answer",
                [prior.mean, posterior.mean],
            ),
            beside("Their log-variances", [prior.log_variance, posterior.log_variance]),
            self.attention(&Guests::default(), sequence, decoding)?,
        ])
    }

    fn stages(&self) -> Vec<Stage> {
        self.guest
            .config
            .warm_up
            .then(|| Stage::preparing("warm_up"))
            .into_iter()
            .chain([Stage::new("train")])
            .collect()
    }

    fn figures(&self, examination: &Examination<'_>) -> Result<Figures> {
        self.leakage(examination)
    }
}
