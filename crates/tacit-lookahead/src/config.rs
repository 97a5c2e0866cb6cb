use serde::{Deserialize, Serialize};
use tacit_core::{Result, Token, require, require_within};

/// The settings of [`Lookahead`](crate::Lookahead).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LookaheadConfig {
    /// τ, the latents in a thought: 1 to 256. Default 4.
    pub latents: usize,
    /// n, the most thoughts in a sequence: 1 to 1024. The first follows the prompt. Default 1.
    pub thoughts: usize,
    /// Where the other thoughts go. Default `sequential`.
    pub placement: Placement,
    /// With random placement, the probability of a thought before each generated token. Default 0.25.
    pub trigger_probability: f64,
    /// The weight of the latents' mean loss, beside 1 for the tokens' mean loss. Default 1.
    pub weight: f64,
    /// Ablation: a latent attends only to the latents before it. Default false.
    pub causal_thoughts: bool,
    /// Ablation: which latents have a target. Default `all`.
    pub supervision: Supervision,
    /// Ablation: tokens that generation reads from one thought, up to `latents`. The next thought
    /// waits until they are written. Default 1.
    pub decoded_tokens: usize,
    /// Whether training keeps the context's keys and values between latent steps. Without dropout this affects only
    /// speed. Default true.
    pub cache_context: bool,
    /// The ids of tokens whose mean embedding every latent starts as. The hidden state is then added through a learned
    /// gate that starts closed, since a pretrained model cannot read its own output. Default none: there is no gate.
    pub start_like: Vec<Token>,
}

/// Where the thoughts after the first go.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Placement {
    /// After each of the answer's first tokens.
    Sequential,
    /// After tokens drawn uniformly from the answer.
    Random,
}

/// Which latents have a target.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Supervision {
    /// Latent `j` predicts the token `j` places ahead.
    All,
    /// The last latent predicts the next token, and the others nothing.
    Last,
}

impl Default for LookaheadConfig {
    fn default() -> Self {
        Self {
            latents: 4,
            thoughts: 1,
            placement: Placement::Sequential,
            trigger_probability: 0.25,
            weight: 1.0,
            causal_thoughts: false,
            supervision: Supervision::All,
            decoded_tokens: 1,
            cache_context: true,
            start_like: Vec::new(),
        }
    }
}

impl LookaheadConfig {
    /// Refuses values that are out of range or do not fit together.
    pub fn check(&self) -> Result<()> {
        require_within!("lookahead.latents", self.latents, 1..=256);
        require_within!("lookahead.thoughts", self.thoughts, 1..=1024);
        require_within!("lookahead.trigger_probability", self.trigger_probability, 0.0..=1.0);
        require_within!("lookahead.weight", self.weight, 1e-6..=1000.0);
        require_within!("lookahead.decoded_tokens", self.decoded_tokens, 1..=self.latents);
        require!(
            self.supervision == Supervision::All || self.decoded_tokens == 1,
            "lookahead.decoded_tokens is {}, but only the last latent is supervised; use 1, or supervision = \"all\"",
            self.decoded_tokens
        );
        Ok(())
    }

    /// How many positions ahead latent `step` (from 1) predicts, if at all. It counts from the thought's anchor: the
    /// token that the thought follows.
    pub(crate) fn distance(&self, step: usize) -> Option<usize> {
        match self.supervision {
            Supervision::All => Some(step),
            Supervision::Last => (step == self.latents).then_some(1),
        }
    }
}
