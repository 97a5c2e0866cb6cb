use rand::RngExt;
use serde::{Deserialize, Serialize};
use tacit_core::{Result, Rng, require_within};

/// The settings of [`Icot`](crate::Icot).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct IcotConfig {
    /// The length of a whole chain, up to 100,000 tokens. The level that would remove so many is the last, and removes a
    /// longer chain too. Default 16.
    pub chain_tokens: usize,
    /// The tokens that each level removes, up to 1000. Default 1, as in the paper.
    pub tokens_per_level: usize,
    /// `λ` of removal smoothing: a training example loses `o` more tokens with a chance proportional to `exp(-λ o)`.
    /// Default 4, as in the paper.
    pub smoothing: f64,
    /// Whether the rest of a chain keeps its positions when tokens are removed, so that the model need not learn anew where
    /// everything stands. The prompt's last token moves up to it. Default false, as in the paper.
    pub keep_positions: bool,
}

impl Default for IcotConfig {
    fn default() -> Self {
        Self { chain_tokens: 16, tokens_per_level: 1, smoothing: 4.0, keep_positions: false }
    }
}

impl IcotConfig {
    /// Refuses values that are out of range.
    pub fn check(&self) -> Result<()> {
        require_within!("icot.chain_tokens", self.chain_tokens, 1..=100_000);
        require_within!("icot.tokens_per_level", self.tokens_per_level, 1..=1000);
        require_within!("icot.smoothing", self.smoothing, 0.01..=1000.0);
        Ok(())
    }

    /// The level at which no step is written.
    pub fn last_level(&self) -> usize {
        self.chain_tokens.div_ceil(self.tokens_per_level)
    }

    /// How many of a chain's first tokens are removed at `level`.
    pub fn removed(&self, level: usize) -> usize {
        if level < self.last_level() { level * self.tokens_per_level } else { usize::MAX }
    }

    /// Draws `o`. It is geometric, which is an exponential draw rounded down.
    pub fn offset(&self, rng: &mut Rng) -> usize {
        (-(1.0 - rng.random::<f64>()).ln() / self.smoothing) as usize
    }
}
