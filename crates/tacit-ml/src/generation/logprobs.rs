//! The log-probabilities of tokens, as the model gives them before any temperature or penalty.

use tacit_core::Token;

use super::text::Detokenizer;

#[derive(Clone, Debug)]
pub struct ScoredToken {
    /// What it adds to the text. A character of several tokens comes with the last of them.
    pub text: String,
    /// `None` for a prompt's first token.
    pub logprob: Option<f64>,
    /// The likeliest tokens in its place, the best first.
    pub top: Vec<(String, f64)>,
}

impl ScoredToken {
    /// Scores `token`, which follows what `pieces` has read, and moves that past it.
    pub fn new(pieces: &mut Detokenizer<'_>, token: Token, logits: &[f32], top: usize) -> Self {
        let most = logits.iter().copied().fold(f32::NEG_INFINITY, f32::max);
        let log_total = logits.iter().map(|&logit| f64::from(logit - most).exp()).sum::<f64>().ln();
        let logprob = |token: Token| f64::from(logits[token] - most) - log_total;
        let mut best: Vec<Token> = Vec::new();
        for (token, &logit) in logits.iter().enumerate().filter(|_| top > 0) {
            if best.len() < top || logit > logits[best[top - 1]] {
                best.insert(best.partition_point(|&other| logits[other] >= logit), token);
                best.truncate(top);
            }
        }
        let mut top: Vec<_> = best.iter().map(|&other| (pieces.peek(&[other]), logprob(other))).collect();
        let text = pieces.push(token);
        if let Some(own) = best.iter().position(|&other| other == token) {
            top[own].0.clone_from(&text);
        }
        Self { text, logprob: Some(logprob(token)), top }
    }
}
