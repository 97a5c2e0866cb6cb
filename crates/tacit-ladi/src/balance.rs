//! Weighing the latent policy by the two policies' gradient norms, as the paper's authors do in their code.

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_core::{Carry, Losses, Result, parameters};
use tacit_ops::read_scalar;
use tacit_rl::POLICY;

use crate::{LATENT_POLICY, Ladi};

/// A measurement costs a forward and a backward pass of each policy, so it serves this many batches.
const BATCHES_PER_MEASUREMENT: u64 = 10;
/// The share of a new measurement in the running mean.
const RATE: f64 = 0.3;

/// The running means of the unweighted policy terms' gradient norms.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct GradientNorms {
    pub latent: f64,
    pub text: f64,
    uses: u64,
}

impl Ladi {
    /// The norms, which are measured anew from `terms` when they are due. `None` until both policies have had a gradient.
    pub(crate) fn gradient_norms(
        &self,
        carry: &mut Carry,
        terms: impl Fn(&str) -> Result<Losses>,
    ) -> Result<Option<GradientNorms>> {
        let key = format!("{}gradient_norms", Carry::SHARED);
        let mut norms = carry.record::<GradientNorms>(&key);
        if norms.is_none_or(|norms| norms.uses >= BATCHES_PER_MEASUREMENT) {
            let latent = self.gradient_norm(&terms(LATENT_POLICY)?, LATENT_POLICY);
            let text = self.gradient_norm(&terms(POLICY)?, POLICY);
            if latent > 0.0 && text > 0.0 {
                let moved = |old: Option<f64>, new: f64| old.map_or(new, |old| old + RATE * (new - old));
                let latent = moved(norms.map(|old| old.latent), latent);
                norms = Some(GradientNorms { latent, text: moved(norms.map(|old| old.text), text), uses: 0 });
            }
        }
        if let Some(norms) = &mut norms {
            norms.uses += 1;
            carry.put_record(&key, norms, &self.backbone.device());
        }
        Ok(norms)
    }

    fn gradient_norm(&self, losses: &Losses, name: &str) -> f64 {
        let term = losses.terms().iter().find(|term| term.name == name);
        let Some(term) = term.filter(|term| term.mean.is_autodiff() && term.mean.is_tracked()) else { return 0.0 };
        let gradients = parameters::gradients(self, term.mean.backward());
        let squares = gradients.into_iter().map(|(_, gradient)| gradient.values.square().sum());
        squares.reduce(Tensor::add).map_or(0.0, |sum| read_scalar(sum).sqrt())
    }
}
