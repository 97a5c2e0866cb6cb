use serde::{Deserialize, Serialize};
use tacit_core::{Result, require_within};
use tacit_rl::PolicyConfig;

/// The settings of [`I2b`](crate::I2b). Where the paper has one, it is the default.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct I2bConfig {
    /// `M`, the rollouts of each prompt before branching. Default 4.
    pub rollouts: usize,
    /// `K`, the branches from each. Default 7.
    pub branches: usize,
    /// `N`, the paths of each prompt that are learned from. Default 8.
    pub kept: usize,
    /// A fork is drawn from this fraction of a rollout's tokens, those with the highest entropy. 1 is random branching.
    /// Default 0.05.
    pub fork_share: f64,
    /// Whether the best `N` by score are kept, rather than `N` at random. Default true.
    pub prune_by_score: bool,
    /// `γ`, the weight of the score in the objective. Default 0.003.
    pub score_weight: f64,
    /// How a latent is injected. Default `psa`.
    pub injection: Injection,
    /// How many of the last layers it is injected into. Default 0: three sevenths of them, as the paper's 12 of 28.
    pub injected_layers: usize,
    /// `γ(t)`, the norm term's factor, when reinforcement learning starts. Default 0.05.
    pub first_strength: f64,
    /// The same when it ends. It decays exponentially. Default 0.0005.
    pub last_strength: f64,
    /// The dimension of a latent. Default 16; the paper has 128.
    #[doc(alias = "latent_dim")]
    pub channels: usize,
    /// The blocks of the CVAE's encoder. Default 2.
    pub encoder_layers: usize,
    /// Their hidden size, a multiple of 16. Default 64.
    pub encoder_width: usize,
    /// The weight of the CVAE's KL. Default 1, the ELBO.
    pub cvae_kl_weight: f64,
    /// That weight is annealed up from 0 over this fraction of the CVAE's stage, to prevent posterior collapse. Default
    /// 0.5.
    pub cvae_kl_ramp: f64,
    /// The text policy.
    pub policy: PolicyConfig,
}

/// Where a latent enters the model.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Injection {
    /// Pseudo self-attention: both of the next two.
    Psa,
    /// Equation 5: in the scale of the attention's norm.
    Norm,
    /// Equation 6: as one more key and value.
    KeyValue,
    /// Equation 14: added to each input embedding.
    Input,
    /// Equation 15: added to the logits.
    Logits,
    /// Nowhere, so that branches are ordinary samples.
    None,
}

impl Default for I2bConfig {
    fn default() -> Self {
        Self {
            rollouts: 4,
            branches: 7,
            kept: 8,
            fork_share: 0.05,
            prune_by_score: true,
            score_weight: 0.003,
            injection: Injection::Psa,
            injected_layers: 0,
            first_strength: 0.05,
            last_strength: 0.0005,
            channels: 16,
            encoder_layers: 2,
            encoder_width: 64,
            cvae_kl_weight: 1.0,
            cvae_kl_ramp: 0.5,
            policy: PolicyConfig::default(),
        }
    }
}

impl I2bConfig {
    /// `M (K + 1)`: the answers that are sampled for each prompt.
    pub fn paths(&self) -> usize {
        self.rollouts * (self.branches + 1)
    }

    /// `γ(t)` when the fraction `progress` of reinforcement learning is done.
    pub(crate) fn strength_at(&self, progress: f64) -> f64 {
        self.first_strength * (self.last_strength / self.first_strength).powf(progress)
    }

    /// The weight of the CVAE's KL when the fraction `progress` of its stage is done.
    pub(crate) fn cvae_kl_weight_at(&self, progress: f64) -> f64 {
        self.cvae_kl_weight * if progress < self.cvae_kl_ramp { progress / self.cvae_kl_ramp } else { 1.0 }
    }

    pub(crate) fn check(&self, layers: usize) -> Result<()> {
        require_within!("i2b.rollouts", self.rollouts, 1..=1024);
        require_within!("i2b.branches", self.branches, 1..=1024);
        require_within!("i2b.kept", self.kept, 1..=self.paths());
        require_within!("i2b.fork_share", self.fork_share, 0.0..=1.0);
        require_within!("i2b.score_weight", self.score_weight, 0.0..=1e3);
        require_within!("i2b.injected_layers", self.injected_layers, 0..=layers);
        require_within!("i2b.first_strength", self.first_strength, 1e-9..=1e3);
        require_within!("i2b.last_strength", self.last_strength, 1e-9..=1e3);
        require_within!("i2b.channels", self.channels, 1..=16_384);
        require_within!("i2b.encoder_layers", self.encoder_layers, 1..=256);
        require_within!("i2b.cvae_kl_weight", self.cvae_kl_weight, 0.0..=1e3);
        require_within!("i2b.cvae_kl_ramp", self.cvae_kl_ramp, 0.0..=1.0);
        self.policy.check("i2b")
    }
}
