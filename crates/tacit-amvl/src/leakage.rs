//! Measures of how much of the answer leaks through the posterior.

use burn::prelude::*;
use tacit_core::{Examination, Figures, Result, Sequence};
use tacit_ops::read_scalar;

use crate::{Amvl, Gaussian};

/// Appendix H's statistics, from each example's prior and posterior means `[examples, slots, channels]`.
pub fn geometry(prior: Tensor<3>, posterior: Tensor<3>) -> Figures {
    let [prior, posterior] = [prior, posterior].map(|means| means.mean_dim(1).squeeze_dim::<2>(1)); // [examples, channels]
    let length = |x: Tensor<2>| x.square().sum_dim(1).sqrt();
    let spread = |x: &Tensor<2>| length(x.clone() - x.clone().mean_dim(0));
    let gap = prior.clone() - posterior.clone();
    let lengths = (length(prior.clone()) * length(posterior.clone())).clamp_min(f32::MIN_POSITIVE);
    let figures = [
        ("prior_spread", spread(&prior)),
        ("posterior_spread", spread(&posterior)),
        ("paired_distance", length(gap.clone())),
        ("paired_cosine", (prior * posterior).sum_dim(1) / lengths),
        ("mean_shift", length(gap.mean_dim(0))),
    ];
    figures.into_iter().map(|(name, each)| (name, read_scalar(each.mean()))).collect()
}

impl Amvl {
    pub(crate) fn leakage(&self, examination: &Examination<'_>) -> Result<Figures> {
        let batches = || examination.batches.iter();
        let priors = batches().map(|batch| self.prior(&Sequence::prompts(batch))).collect::<Result<Vec<_>>>()?;
        let posteriors = batches().map(|batch| self.posterior(batch)).collect::<Result<Vec<_>>>()?;
        let means = |all: &[Gaussian]| {
            let means = Tensor::cat(all.iter().map(|each| each.mean.clone()).collect(), 0);
            means.reshape([-1, self.guest.config.slots as i64, self.guest.config.channels as i64])
        };
        let mut figures = geometry(means(&priors), means(&posteriors));
        let log_variances = Tensor::cat(posteriors.into_iter().map(|each| each.log_variance).collect(), 0);
        figures.insert("posterior_log_variance", read_scalar(log_variances.mean()));
        let with_hindsight = |batch: &[Sequence]| {
            self.answer_from(&Sequence::prompts(batch), self.posterior(batch)?.mean, examination.decoding)
        };
        figures.insert("posterior_accuracy", examination.accuracy(with_hindsight)?);
        Ok(figures)
    }
}
