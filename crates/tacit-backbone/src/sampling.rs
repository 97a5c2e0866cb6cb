use std::borrow::Cow;

use rand::RngExt;
use tacit_core::{Decoding, Rng, Token};

/// Chooses a token from its logits. Probabilities are in f64, so the tail keeps its weight.
pub fn choose(logits: &[f32], decoding: &Decoding, rng: &mut Rng) -> Token {
    let top = logits.iter().copied().fold(f32::NEG_INFINITY, f32::max);
    let likeliest = logits.iter().position(|&logit| logit == top).unwrap_or(0);
    if decoding.temperature == 0.0 {
        return likeliest;
    }
    let weight = |&logit: &f32| (f64::from(logit - top) / decoding.temperature).exp();
    let mut candidates: Vec<(Token, f64)> = logits.iter().map(weight).enumerate().collect();
    let total = |candidates: &[(Token, f64)]| candidates.iter().map(|(_, weight)| weight).sum::<f64>();
    if decoding.top_k > 0 || decoding.top_p < 1.0 {
        let mut mass = None;
        if decoding.top_k == 0 {
            // Tokens this light weigh less together than the tail that is cut, so they need not be sorted.
            let (all, count) = (total(&candidates), candidates.len() as f64);
            let lightest = (1.0 - decoding.top_p) * all / count;
            candidates.retain(|&(_, weight)| weight >= lightest);
            mass = Some(all);
        }
        candidates.sort_by(|a, b| b.1.total_cmp(&a.1));
        if decoding.top_k > 0 {
            candidates.truncate(decoding.top_k);
        }
        let last = reaching(&candidates, decoding.top_p * mass.unwrap_or_else(|| total(&candidates)));
        candidates.truncate(last.map_or(candidates.len(), |last| last + 1));
    }
    let drawn = reaching(&candidates, (1.0 - rng.random::<f64>()) * total(&candidates));
    drawn.map_or(likeliest, |index| candidates[index].0)
}

/// The logits under [`Decoding::repetition_penalty`]. A token that is `seen` twice counts once.
pub fn penalised<'a, 'b>(
    logits: &'a [f32],
    seen: impl Iterator<Item = &'b Token>,
    decoding: &Decoding,
) -> Cow<'a, [f32]> {
    let (mut changed, penalty) = (Cow::from(logits), decoding.repetition_penalty as f32);
    for &token in seen.filter(|_| penalty != 1.0) {
        changed.to_mut()[token] = (logits[token] / penalty).min(logits[token] * penalty);
    }
    changed
}

/// The first candidate at which the weights add up to `mass`.
fn reaching(candidates: &[(Token, f64)], mass: f64) -> Option<usize> {
    let mut sum = 0.0;
    candidates.iter().position(|(_, weight)| {
        sum += weight;
        sum >= mass
    })
}

#[cfg(test)]
mod tests {
    use tacit_core::Streams;

    use super::*;

    #[track_caller]
    fn check(temperature: f64, top_k: usize, top_p: f64, expected: [f64; 4]) {
        let logits = [0.1f32, 0.4, 0.2, 0.3].map(f32::ln);
        let mut decoding = Decoding::greedy(1);
        (decoding.temperature, decoding.top_k, decoding.top_p) = (temperature, top_k, top_p);
        let (mut rng, mut shares) = (Streams::new(0).rng(), [0.0; 4]);
        (0..20_000).for_each(|_| shares[choose(&logits, &decoding, &mut rng)] += 1.0 / 20_000.0);
        let close =
            |(&share, expected): (&f64, f64)| (share - expected).abs() < 0.012 && (share == 0.0) == (expected == 0.0);
        assert!(shares.iter().zip(expected).all(close), "{shares:?}");
    }

    #[test]
    fn the_penalty_lowers_each_seen_token_once() {
        let mut decoding = Decoding::greedy(1);
        decoding.repetition_penalty = 2.0;
        assert_eq!(*penalised(&[4.0, -1.0, 3.0], [0, 1, 0].iter(), &decoding), [2.0, -2.0, 3.0]);
    }

    #[test]
    fn tokens_are_drawn_in_the_right_shares() {
        check(0.0, 0, 1.0, [0.0, 1.0, 0.0, 0.0]);
        check(1.0, 0, 1.0, [0.1, 0.4, 0.2, 0.3]);
        check(0.5, 0, 1.0, [1.0 / 30.0, 16.0 / 30.0, 4.0 / 30.0, 9.0 / 30.0]);
        check(1.0, 2, 1.0, [0.0, 4.0 / 7.0, 0.0, 3.0 / 7.0]);
        check(1.0, 0, 0.75, [0.0, 4.0 / 9.0, 2.0 / 9.0, 3.0 / 9.0]);
        check(1.0, 2, 0.5, [0.0, 1.0, 0.0, 0.0]);
    }
}
