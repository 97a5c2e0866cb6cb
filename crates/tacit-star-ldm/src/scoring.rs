//! How likely a given continuation is: with a plan at some noise, or by the variational bound (appendix C).

use burn::prelude::*;
use rand::RngExt;
use tacit_core::{Figures, Result, Sequence, Step, Streams};
use tacit_diffusion::Weighting;
use tacit_ops::gather_rows;

use crate::method::SCHEDULE;
use crate::{LANGUAGE, PLAN, StarLdm};

/// Log-SNRs from clean to noisy, with the names of the continuation's loss under its own plan at each.
pub const NOISE_LEVELS: [(f64, &str); 5] = [
    (5.0, "loss_at_log_snr_5"),
    (0.0, "loss_at_log_snr_0"),
    (-2.0, "loss_at_log_snr_minus_2"),
    (-4.0, "loss_at_log_snr_minus_4"),
    (-15.0, "loss_at_log_snr_minus_15"),
];

/// The two terms of equation 10. Of several choices, the one with the lowest sum is the likeliest.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Score {
    /// The cross-entropy for each token, given the choice's own plan under noise.
    pub language: f64,
    /// The bound on that noisy plan, given the prompt, in nats.
    pub plan: f64,
}

impl StarLdm {
    /// The mean cross-entropy of the continuations, given `plans` under `noise` at `time`.
    fn continuation_loss(&self, batch: &[Sequence], plans: Tensor<2>, noise: Tensor<2>, time: f64) -> Result<f64> {
        let times = vec![time; batch.len()];
        let prompt = self.planner.prompt(SCHEDULE.levels(&times).noised(plans, noise), &times);
        let read = self.read(batch, prompt.tokens, false, self.backbone.pass_over(batch, None)?)?;
        Ok(self.backbone.losses_of(read.hidden, &read.targets).value(LANGUAGE))
    }

    /// Scores one choice, which is the sequence's answer. All choices after one prompt get the same noise.
    pub fn score(&self, choice: &Sequence, seed: u64) -> Result<Score> {
        let config = &self.config;
        let streams = choice.prompt.streams(Streams::new(seed).named("score"));
        let plan = self.plans_of(std::slice::from_ref(choice))?;
        let start = SCHEDULE.time_of(config.score_log_snr);
        let copies = |count, name| {
            (
                gather_rows(plan.clone(), &vec![0; count]),
                self.noise((0..count as u64).map(|draw| streams.named(name).at(draw))),
            )
        };
        let (plans, noise) = copies(config.language_draws, LANGUAGE);
        let language = self.continuation_loss(&vec![choice.clone(); config.language_draws], plans, noise, start)?;

        // Evenly spaced times with one random offset are unbiased, and vary less than independent ones.
        let count = config.plan_draws;
        let offset = streams.rng().random::<f64>();
        let times: Vec<_> =
            (0..count).map(|draw| start + (1.0 - start) * (draw as f64 + offset) / count as f64).collect();
        let (plans, noise) = copies(count, PLAN);
        let levels = SCHEDULE.levels(&times);
        let stopped = self.stop(&vec![choice.prompt.clone(); count], 0)?;
        let v = self.predict_v(&stopped, levels.noised(plans.clone(), noise.clone()), &times, 1.0)?;
        let mean = tacit_ops::read_scalar(levels.losses(v, plans, noise, Weighting::Bound).mean());
        Ok(Score { language, plan: mean * config.channels as f64 * (1.0 - start) })
    }

    /// The continuation's loss with its own plan at each noise, and with the plan of the sequence half the list away.
    pub(crate) fn plan_metrics(&self, sequences: &[Sequence], batch_size: usize) -> Result<Figures> {
        let mut others = sequences.to_vec();
        let mut metrics = Figures::new();
        others.rotate_left(sequences.len() / 2);
        let tokens = |batch: &[Sequence]| batch.iter().map(|sequence| sequence.answer.len()).sum::<usize>() as f64;
        for (batch, others) in sequences.chunks(batch_size).zip(others.chunks(batch_size)) {
            let noise = self.noise(batch.iter().map(|sequence| Step::evaluation().of_row(0, sequence)));
            let at_levels = NOISE_LEVELS.map(|(log_snr, name)| (name, batch, SCHEDULE.time_of(log_snr)));
            let as_written =
                [("own_plan_loss", batch, self.final_time()), ("other_plan_loss", others, self.final_time())];
            for (name, source, time) in as_written.into_iter().chain(at_levels) {
                let loss = self.continuation_loss(batch, self.plans_of(source)?, noise.clone(), time)?;
                *metrics.entry(name).or_default() += loss * tokens(batch) / tokens(sequences);
            }
        }
        metrics.retain(|&name, _| name != "other_plan_loss" || sequences.len() > 1);
        Ok(metrics)
    }
}
