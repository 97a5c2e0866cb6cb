use serde::{Deserialize, Serialize};
use tacit_core::{Result, require, require_within};
use tacit_diffusion::Sampler;
use tacit_rl::PolicyConfig;

/// The settings of [`Ladi`](crate::Ladi). Those of reinforcement learning default to the paper's table 5.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LadiConfig {
    /// The latents in a block. Default 4; the paper has 64.
    pub slots: usize,
    /// The dimension of each. Default 8; the paper has 2560.
    #[doc(alias = "latent_dim")]
    pub channels: usize,
    /// `λ`, the weight of flow matching in the cold start. Default 5.
    pub flow_weight: f64,
    /// The noisy copies of each block in a step of the cold start. Default 1.
    pub flow_draws: usize,
    /// Above 1, training and sampling put more of their timesteps near the noise. Default 1.
    pub time_shift: f64,
    /// In the cold start, the answer is conditioned on its block plus noise whose scale is drawn from 0 to this.
    /// Default 0.5.
    pub answer_noise: f64,
    /// The share of questions that the cold start's flow loss does not see, which guidance needs. Default 0.
    pub blank_questions: f64,
    /// Whether answering reads a block through its own input layer, rather than denoising's. Default false.
    pub separate_inputs: bool,
    /// Whether the block is predicted in one step, without diffusion: the paper's LaVAE. Default false.
    pub regression: bool,
    /// The noise that such a block is explored with. Default 0.5.
    pub regression_noise: f64,
    /// `N`, the blocks that are sampled for each prompt. Default 16.
    pub latents: usize,
    /// `M`, the answers that are sampled from each block. Default 5.
    pub answers: usize,
    /// Denoising steps in a rollout. Default 10.
    pub rollout_steps: usize,
    /// Denoising steps in generation. Default 30.
    pub eval_steps: usize,
    /// How many steps of a rollout add noise and are learned from. Default 2.
    pub window: usize,
    /// They lie within this many first steps, and never include the last. Default 5.
    pub window_range: usize,
    /// The stochastic sampler of those steps. Default `cps`.
    pub sampler: SamplerKind,
    /// `η` of `cps`, or `a` of `sde`. Default 0.8.
    pub noise_level: f64,
    /// `γ_max`, the strength of repulsion at the first step. Default 0.8.
    pub repulsion: f64,
    /// `α`, the latent policy's weight in the objective. 1 is latent only and 0 text only. Default 0.9.
    pub latent_weight: f64,
    /// Above 0, the latent policy is weighted so that its gradient's norm is this many times the text policy's.
    /// Default 0: its weight is `α`.
    pub gradient_ratio: f64,
    /// Whether a frozen copy of the cold start's model writes the answers, greedily in rollouts. Default false.
    pub uncoupled: bool,
    /// `ε_z`, the clipping bound of the latent policy. Default 1e-5.
    pub latent_clip: f64,
    /// The auto-encoder.
    pub vae: VaeConfig,
    /// The text policy.
    pub policy: PolicyConfig,
}

/// The settings of [`Vae`](crate::Vae). The paper gives none.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct VaeConfig {
    /// The blocks of the encoder, and of the decoder. Default 2.
    pub layers: usize,
    /// Their hidden size, a multiple of 16. Default 64.
    pub width: usize,
    /// The weight of the KL to a standard normal, per latent dimension. Default 1e-3.
    pub kl_weight: f64,
    /// The noise that is added to a block in training, to make the decoder robust. Default 0.3.
    pub noise: f64,
    /// The fraction of the encoder's tokens that are replaced at random in training. Default 0.02.
    pub substitution: f64,
}

/// The kinds of noisy step.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum SamplerKind {
    /// Coefficient-preserving sampling, scored by equation 24.
    Cps,
    /// The SDE of equation 14, scored by its Gaussian density.
    Sde,
}

impl Default for VaeConfig {
    fn default() -> Self {
        Self { layers: 2, width: 64, kl_weight: 1e-3, noise: 0.3, substitution: 0.02 }
    }
}

impl Default for LadiConfig {
    fn default() -> Self {
        Self {
            slots: 4,
            channels: 8,
            flow_weight: 5.0,
            flow_draws: 1,
            time_shift: 1.0,
            answer_noise: 0.5,
            blank_questions: 0.0,
            separate_inputs: false,
            regression: false,
            regression_noise: 0.5,
            latents: 16,
            answers: 5,
            rollout_steps: 10,
            eval_steps: 30,
            window: 2,
            window_range: 5,
            sampler: SamplerKind::Cps,
            noise_level: 0.8,
            repulsion: 0.8,
            latent_weight: 0.9,
            gradient_ratio: 0.0,
            uncoupled: false,
            latent_clip: 1e-5,
            vae: VaeConfig::default(),
            policy: PolicyConfig::default(),
        }
    }
}

impl LadiConfig {
    /// Refuses a setting that a sharded model cannot honour.
    #[doc(hidden)]
    pub fn check_sharding(&self, is_sharded: bool) -> Result<()> {
        require!(
            self.gradient_ratio == 0.0 || !is_sharded,
            "ladi.gradient_ratio needs whole gradients, and train.shard splits them; set one of the two aside"
        );
        Ok(())
    }

    /// The number of values in one block: `slots * channels`.
    pub fn block_size(&self) -> usize {
        self.slots * self.channels
    }

    pub(crate) fn noisy_sampler(&self) -> Sampler {
        match self.sampler {
            SamplerKind::Cps => Sampler::Cps(self.noise_level),
            SamplerKind::Sde => Sampler::Sde(self.noise_level),
        }
    }

    pub(crate) fn check(&self) -> Result<()> {
        require_within!("ladi.slots", self.slots, 1..=1024);
        require_within!("ladi.channels", self.channels, 2..=16_384);
        require_within!("ladi.flow_weight", self.flow_weight, 0.0..=1e4);
        require_within!("ladi.flow_draws", self.flow_draws, 1..=256);
        require_within!("ladi.time_shift", self.time_shift, 0.01..=100.0);
        require_within!("ladi.answer_noise", self.answer_noise, 0.0..=100.0);
        require_within!("ladi.regression_noise", self.regression_noise, 0.001..=100.0);
        require_within!("ladi.latents", self.latents, 2..=1024);
        require_within!("ladi.answers", self.answers, 1..=1024);
        require_within!("ladi.rollout_steps", self.rollout_steps, 2..=1000);
        require_within!("ladi.eval_steps", self.eval_steps, 1..=1000);
        let room = self.window_range.min(self.rollout_steps - 1);
        require!(
            (1..=room).contains(&self.window),
            "ladi.window is {}; use at least 1, at most ladi.window_range, and less than ladi.rollout_steps",
            self.window
        );
        require_within!("ladi.noise_level", self.noise_level, 0.001..=1.0);
        require_within!("ladi.repulsion", self.repulsion, 0.0..=100.0);
        require_within!("ladi.latent_weight", self.latent_weight, 0.0..=1.0);
        require_within!("ladi.blank_questions", self.blank_questions, 0.0..1.0);
        require_within!("ladi.gradient_ratio", self.gradient_ratio, 0.0..=1e3);
        require!(
            self.gradient_ratio == 0.0 || (self.latent_weight > 0.0 && self.latent_weight < 1.0 && self.answers > 1),
            "ladi.gradient_ratio balances two policies; set it to 0, or use a ladi.latent_weight between 0 and 1 and \
             two or more ladi.answers"
        );
        require!(
            !self.uncoupled || (self.latent_weight == 1.0 && self.answers == 1),
            "with ladi.uncoupled the answers are greedy and are not trained; set ladi.latent_weight and ladi.answers to 1"
        );
        require_within!("ladi.latent_clip", self.latent_clip, 1e-6..=1.0);
        require_within!("ladi.vae.layers", self.vae.layers, 1..=256);
        require_within!("ladi.vae.kl_weight", self.vae.kl_weight, 0.0..=1e3);
        require_within!("ladi.vae.noise", self.vae.noise, 0.0..=100.0);
        require_within!("ladi.vae.substitution", self.vae.substitution, 0.0..1.0);
        self.policy.check("ladi")
    }
}
