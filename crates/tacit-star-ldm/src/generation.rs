//! Section 3.2: stop after the prefix, sample a plan, and generate the continuation.

use burn::prelude::*;
use tacit_backbone::{Cache, Continuation, Pass, Read};
use tacit_core::{Decoding, Layout, Prediction, Prompt, Result, Slot, Streams};
use tacit_diffusion::{follow_classifier, guide};

use crate::method::{SCHEDULE, is_soft};
use crate::{PLAN, StarLdm};

/// Prefixes that wait for their soft tokens.
pub(crate) struct Stopped {
    cache: Cache,
    /// What is still to be read: the soft tokens, and the prefix too if it is not cached.
    rows: Vec<Vec<Slot>>,
    pass: Pass<'static>,
}

impl StarLdm {
    pub(crate) fn stop(&self, prompts: &[Prompt], room: usize) -> Result<Stopped> {
        let prefixes = self.backbone.prompt_layouts(prompts)?;
        let pass = self.backbone.pass_over(prompts, None)?;
        let mut cache = self.backbone.generation_cache(self.config.slots + room)?;
        if self.config.cache_prefix {
            cache.append(&self.backbone.forward(&cache, &prefixes, &pass)?);
        }
        let unread = |layout: Layout| {
            layout.slots.into_iter().filter(|slot| is_soft(slot) || !self.config.cache_prefix).collect()
        };
        Ok(Stopped { cache, rows: self.with_soft_tokens(prefixes).into_iter().map(unread).collect(), pass })
    }

    /// Predicts `v` for noisy plans, with classifier-free guidance toward the prefix (equation 7).
    pub(crate) fn predict_v(
        &self,
        stopped: &Stopped,
        noisy: Tensor<2>,
        times: &[f64],
        guidance: f64,
    ) -> Result<Tensor<2>> {
        let prompt = self.planner.prompt(noisy, times);
        let pass = stopped
            .pass
            .clone()
            .with_vectors(PLAN, prompt.tokens.clone())
            .reading(Read::Where(&|_, slot| is_soft(slot)));
        let read = self.backbone.forward(&stopped.cache, &stopped.rows, &pass)?.hidden;
        let v = |kept| self.planner.denoise(&prompt, read.clone(), &vec![kept; times.len()]);
        Ok(if guidance == 1.0 { v(1.0) } else { guide(v(1.0), v(0.0), guidance) })
    }

    fn draws(prompts: &[Prompt], decoding: &Decoding) -> Vec<Streams> {
        Prompt::numbered(prompts).iter().map(|prompt| prompt.streams(Streams::new(decoding.seed).named(PLAN))).collect()
    }

    /// `watch` sees each step's time, and the plans that it aims at.
    pub(crate) fn think(
        &self,
        stopped: &Stopped,
        prompts: &[Prompt],
        decoding: &Decoding,
        mut watch: impl FnMut(f64, &Tensor<2>),
    ) -> Result<Tensor<2>> {
        decoding.check()?;
        let draws = Self::draws(prompts, decoding);
        let noise = |index| self.noise(draws.iter().map(|draw| draw.at(index)));
        self.config.sampler.sample(SCHEDULE, self.config.plan_steps, noise, |noisy, time| {
            let times = vec![time; prompts.len()];
            let v = self.predict_v(stopped, noisy.clone(), &times, decoding.guidance)?;
            let plans = SCHEDULE.levels(&times).data_of(noisy.clone(), v);
            watch(time, &plans);
            Ok(self.steering.iter().fold(plans, |plans, steering| {
                let log_probability = |noisy| steering.log_probability(noisy, &times);
                follow_classifier(plans, noisy.clone(), SCHEDULE.level(time), steering.strength, log_probability)
            }))
        })
    }

    fn start_from(
        &self,
        stopped: Stopped,
        prompts: &[Prompt],
        plans: Tensor<2>,
        decoding: &Decoding,
    ) -> Result<Continuation<'_>> {
        let times = vec![self.final_time(); prompts.len()];
        let noise = self.noise(Self::draws(prompts, decoding).iter().map(|draw| draw.named("final")));
        let tokens = self.planner.prompt(SCHEDULE.levels(&times).noised(plans, noise), &times).tokens;
        let pass = stopped.pass.with_vectors(PLAN, tokens);
        Continuation::after(&self.backbone, stopped.cache, &stopped.rows, pass)
    }

    /// Guidance is for the plan alone.
    fn write(&self, start: Continuation<'_>, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        let mut unguided = decoding.clone();
        unguided.guidance = 1.0;
        self.backbone.decode(start, prompts, &unguided)
    }

    /// The time of the plan that the continuation is written from.
    pub(crate) fn final_time(&self) -> f64 {
        SCHEDULE.time_of((1.0 / self.config.final_noise - 1.0).ln())
    }

    /// Draws a standardised plan for each prefix: `[prompts, channels]`. Call it on `model.valid()`.
    pub fn plan(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Tensor<2>> {
        self.think(&self.stop(prompts, 0)?, prompts, decoding, |_, _| {})
    }

    /// Continues each prefix by a plan of your choice, from [`Self::plan`] or [`Self::plans_of`].
    pub fn follow(&self, prompts: &[Prompt], plans: Tensor<2>, decoding: &Decoding) -> Result<Vec<Prediction>> {
        let wanted = [prompts.len(), self.config.channels];
        tacit_core::require!(plans.dims() == wanted, "the plans are {:?}; give {wanted:?}", plans.dims());
        let stopped = self.stop(prompts, decoding.max_tokens)?;
        self.write(self.start_from(stopped, prompts, plans, decoding)?, prompts, decoding)
    }

    pub(crate) fn generate(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.write(self.start(prompts, decoding)?, prompts, decoding)
    }

    pub(crate) fn start(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Continuation<'_>> {
        let stopped = self.stop(prompts, decoding.max_tokens)?;
        let plans = self.think(&stopped, prompts, decoding, |_, _| {})?;
        self.start_from(stopped, prompts, plans, decoding)
    }
}
