use serde::{Deserialize, Serialize};
use tacit_core::{Result, require, require_within};
use tacit_diffusion::{Reversal, TransformerConfig};

/// The settings of [`StarLdm`](crate::StarLdm). They default to the paper's, except for the sizes of the networks.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct StarLdmConfig {
    /// The dimension of a plan, which is the sentence encoder's. Default 384.
    pub channels: usize,
    /// The soft tokens that a plan becomes. Default 8.
    pub slots: usize,
    /// The size of both transformers. Default 2 layers of width 128; the paper has 6 of 1024.
    pub planner: TransformerConfig,
    /// `β`, the weight of the diffusion loss. Default 5.
    pub weight: f64,
    /// The log-SNR above which that loss fades. Default 0.
    pub sigmoid_bias: f64,
    /// The fraction of examples whose plan is denoised without the prefix, for classifier-free guidance. Default 0.1.
    pub null_share: f64,
    /// Whether the prefix's tokens are learned too, as in plain text. Default true.
    pub learn_prefix: bool,
    /// Denoising steps for sampling a plan. Default 50.
    pub plan_steps: usize,
    /// The sampler of plans. Default `ddpm`.
    pub sampler: Reversal,
    /// `σ²` of the noise that a finished plan gets again. At 1 the plan says nothing. Default 0.1.
    pub final_noise: f64,
    /// Whether the prefix's keys and values are cached across denoising steps. It affects only speed. Default true.
    pub cache_prefix: bool,
    /// The log-SNR of the plan with which a choice's tokens are scored. Default -2.
    pub score_log_snr: f64,
    /// Draws of noise for the language term of a choice's score. Default 16.
    pub language_draws: usize,
    /// The same for its diffusion term. Default 128.
    pub plan_draws: usize,
}

impl Default for StarLdmConfig {
    fn default() -> Self {
        Self {
            channels: 384,
            slots: 8,
            planner: TransformerConfig::new(2, 128, 4),
            weight: 5.0,
            sigmoid_bias: 0.0,
            null_share: 0.1,
            learn_prefix: true,
            plan_steps: 50,
            sampler: Reversal::Ddpm,
            final_noise: 0.1,
            cache_prefix: true,
            score_log_snr: -2.0,
            language_draws: 16,
            plan_draws: 128,
        }
    }
}

impl StarLdmConfig {
    pub(crate) fn check(&self) -> Result<()> {
        require_within!("star-ldm.channels", self.channels, 1..=16_384);
        require_within!("star-ldm.slots", self.slots, 1..=256);
        require_within!("star-ldm.weight", self.weight, 0.0..=1e6);
        require_within!("star-ldm.null_share", self.null_share, 0.0..=1.0);
        require_within!("star-ldm.plan_steps", self.plan_steps, 1..=5000);
        require_within!("star-ldm.final_noise", self.final_noise, 0.0..=1.0);
        require_within!("star-ldm.language_draws", self.language_draws, 1..=1024);
        require_within!("star-ldm.plan_draws", self.plan_draws, 1..=1024);
        for (key, value) in [("sigmoid_bias", self.sigmoid_bias), ("score_log_snr", self.score_log_snr)] {
            require!(value.abs() <= 15.0, "star-ldm.{key} is {value}; use a value from -15 to 15");
        }
        self.planner.check("star-ldm.planner")
    }
}
