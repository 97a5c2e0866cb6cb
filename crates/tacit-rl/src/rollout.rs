use std::ops::Range;

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_backbone::{Backbone, Choice};
use tacit_core::{Prediction, Token};

/// One sampled continuation, with each token's log-probability and entropy at sampling time.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rollout {
    /// The index of the shared prefix that it continues.
    #[doc(alias = "prefix")]
    pub stem: usize,
    /// Its tokens, with the end token if it got that far.
    pub tokens: Vec<Token>,
    /// Each token's log-probability when it was sampled.
    pub log_probabilities: Vec<f32>,
    /// The entropy that each was sampled from, in nats.
    pub entropies: Vec<f32>,
    /// Its advantage within its group. 0 until rewards are computed.
    pub advantage: f64,
}

impl Rollout {
    /// A continuation that was given rather than sampled. It can be scored, but has no importance ratio.
    pub fn given(stem: usize, tokens: Vec<Token>) -> Self {
        Self { stem, tokens, ..Self::default() }
    }

    /// The tokens in `range`, as a continuation of another prefix.
    pub fn part(&self, range: Range<usize>, stem: usize) -> Self {
        Self {
            stem,
            tokens: self.tokens[range.clone()].into(),
            log_probabilities: self.log_probabilities[range.clone()].into(),
            entropies: self.entropies[range].into(),
            advantage: self.advantage,
        }
    }

    /// This rollout with the tokens of `rest` appended.
    pub fn followed_by(mut self, rest: &Self) -> Self {
        self.tokens.extend(&rest.tokens);
        self.log_probabilities.extend(&rest.log_probabilities);
        self.entropies.extend(&rest.entropies);
        self
    }

    /// Its tokens without the `end`.
    pub fn prediction(&self, end: Token) -> Prediction {
        Prediction::new(self.tokens.strip_suffix(&[end]).unwrap_or(&self.tokens).into())
    }

    pub(crate) fn sampled(stem: usize, choices: &[Choice]) -> Self {
        Self {
            log_probabilities: choices.iter().map(|choice| choice.log_probability as f32).collect(),
            entropies: choices.iter().map(|choice| choice.entropy as f32).collect(),
            ..Self::given(stem, choices.iter().map(|choice| choice.token).collect())
        }
    }
}

/// The current model's log-probability and entropy for each token of some rollouts, concatenated.
#[doc(alias = "logprobs")]
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Scores {
    /// `[tokens]`.
    pub log_probabilities: Tensor<1>,
    /// `[tokens]`, if they were asked for.
    pub entropies: Option<Tensor<1>>,
}

impl Scores {
    /// The scores of `tokens`, given the final hidden states `[tokens, width]` that predict them.
    pub(crate) fn of(
        backbone: &Backbone,
        states: Tensor<2>,
        tokens: &[Token],
        temperature: f64,
        entropies: bool,
    ) -> Self {
        // The head has no bias, so this divides the logits.
        let states = states / temperature;
        let backbone = backbone.clone().with_cap_over(temperature);
        Self {
            entropies: entropies.then(|| backbone.entropies(states.clone())),
            log_probabilities: backbone.log_probabilities(states, tokens),
        }
    }

    /// These tokens' scores, then `other`'s.
    pub fn followed_by(self, other: Self) -> Self {
        let join = |(first, second)| Tensor::cat(vec![first, second], 0);
        Self {
            log_probabilities: join((self.log_probabilities, other.log_probabilities)),
            entropies: self.entropies.zip(other.entropies).map(join),
        }
    }
}
