use serde::{Deserialize, Serialize};
use tacit_core::{Result, Token, require, require_within};

/// The settings of [`Amvl`](crate::Amvl). The defaults are the paper's, except for `warm_up`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct AmvlConfig {
    /// `k`, the number of latents, up to 256. It may be 0 when AMVL is added to another method. Default 8.
    pub slots: usize,
    /// `d`, the dimension of a latent, 1 to 8192. Default 512.
    #[doc(alias = "latent_dim")]
    pub channels: usize,
    /// `β`, the full weight of the forward KL, which moves the prior. Default 1.
    pub forward_weight: f64,
    /// `γ`, the full weight of the reverse KL, which moves the posterior. Default 0.5, as in appendix E.
    pub reverse_weight: f64,
    /// The fraction of the stage over which each KL weight is annealed up from 0. Default 0.2.
    #[doc(alias = "kl_annealing")]
    pub ramp: f64,
    /// The fraction of the stage before the reverse weight starts to rise. Default 0.1.
    pub delay: f64,
    /// Whether the forward weight is delayed, rather than the reverse one. Default false.
    pub reverse_first: bool,
    /// Which KL terms stop the gradient of their first argument. Default `both`.
    pub stop_gradient: StopGradient,
    /// The largest `log σ²`, 0 to 20. Both KL terms widen a Gaussian, and this caps it. Default 20.
    pub max_log_variance: f64,
    /// Whether `log σ²` only approaches its cap. A variance on the hard cap gets no gradient. Default false.
    pub smooth_cap: bool,
    /// Added to the head's `log σ²`, -20 to 0. At 0, noise drowns the untrained means. Default 0.
    pub start_log_variance: f64,
    /// Whether latents are their means. Variances are then 1, and each KL is half a squared distance. Default false.
    pub deterministic: bool,
    /// `τ`: generation uses `μ + τ σ ε` of the prior. Default 0.
    pub latent_temperature: f64,
    /// Whether a first stage trains without the posterior, as a model from scratch needs. Default true.
    pub warm_up: bool,
    /// Whether that stage answers from samples of the prior, so that the model learns to read its latents. Default false.
    pub warm_up_latents: bool,
    /// The ids of tokens whose mean embedding the markers start from. A pretrained model is less
    /// disturbed by a token that it knows. Default none: they are random.
    pub start_like: Vec<Token>,
}

/// The KL terms that have their stop-gradient.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum StopGradient {
    /// Both, as in the paper.
    Both,
    /// The forward KL alone.
    Forward,
    /// The reverse KL alone.
    Reverse,
    /// Neither.
    None,
}

impl Default for AmvlConfig {
    fn default() -> Self {
        Self {
            slots: 8,
            channels: 512,
            forward_weight: 1.0,
            reverse_weight: 0.5,
            ramp: 0.2,
            delay: 0.1,
            reverse_first: false,
            stop_gradient: StopGradient::Both,
            max_log_variance: 20.0,
            smooth_cap: false,
            start_log_variance: 0.0,
            deterministic: false,
            latent_temperature: 0.0,
            warm_up: true,
            warm_up_latents: false,
            start_like: Vec::new(),
        }
    }
}

impl AmvlConfig {
    /// Refuses values that are out of range.
    pub fn check(&self) -> Result<()> {
        require_within!("amvl.slots", self.slots, 0..=256);
        require_within!("amvl.channels", self.channels, 1..=8192);
        require_within!("amvl.forward_weight", self.forward_weight, 0.0..=1e6);
        require_within!("amvl.reverse_weight", self.reverse_weight, 0.0..=1e6);
        require_within!("amvl.ramp", self.ramp, 0.0..=1.0);
        require_within!("amvl.delay", self.delay, 0.0..1.0);
        require_within!("amvl.max_log_variance", self.max_log_variance, 0.0..=20.0);
        require_within!("amvl.start_log_variance", self.start_log_variance, -20.0..=0.0);
        require_within!("amvl.latent_temperature", self.latent_temperature, 0.0..=1000.0);
        require!(
            !self.deterministic || self.latent_temperature == 0.0,
            "amvl.deterministic latents cannot be sampled; leave amvl.latent_temperature at 0"
        );
        Ok(())
    }

    /// `[β, γ]` when the fraction `progress` of the stage is done.
    pub fn weights_at(&self, progress: f64) -> [f64; 2] {
        let risen = |waits: bool| match progress - if waits { self.delay } else { 0.0 } {
            since if since >= self.ramp => 1.0,
            since => since.max(0.0) / self.ramp.max(f64::MIN_POSITIVE),
        };
        [self.forward_weight * risen(self.reverse_first), self.reverse_weight * risen(!self.reverse_first)]
    }
}
