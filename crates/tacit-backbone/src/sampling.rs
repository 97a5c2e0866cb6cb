//! Choosing tokens from logits: on the host for a CPU, and otherwise on the device, which sends back only the choices.

use burn::prelude::*;
use rand::RngExt;
use tacit_core::{Decoding, Prompt, Rng, Streams, Token};
use tacit_ops::{is_cpu, read};

/// Halvings of the search for a cut-off. They leave it within 1e-5 of a logit.
const HALVINGS: usize = 24;
/// No weight is left in f32 this far below the top logit.
const LOWEST: f32 = -104.0;

/// A token that was chosen.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Choice {
    /// The token.
    pub token: Token,
    /// Its log-probability, where a score was asked for.
    pub log_probability: f64,
    /// The entropy that it was chosen from, in nats, where a score was asked for.
    pub entropy: f64,
}

/// The generator that a prompt's tokens are drawn from.
pub fn sampling_rng(prompt: &Prompt, decoding: &Decoding) -> Rng {
    prompt.streams(Streams::new(decoding.seed).named("sampling")).rng()
}

/// The random number that one choice takes. A greedy one takes none from `rng`.
pub fn draw(decoding: &Decoding, rng: &mut Rng) -> f64 {
    if decoding.temperature == 0.0 { 1.0 } else { 1.0 - rng.random::<f64>() }
}

/// Chooses a token for each row of `logits` `[rows, vocabulary]`, by that row's [`draw`].
///
/// With `scored_at`, each choice has its scores at that temperature, over the whole vocabulary.
pub fn choose(logits: Tensor<2>, decoding: &Decoding, draws: &[f64], scored_at: Option<f64>) -> Vec<Choice> {
    if !is_cpu(&logits.device()) {
        return on_device(logits.without_autodiff(), decoding, draws, scored_at);
    }
    let size = logits.dims()[1];
    let of_row = |(logits, &draw): (&[f32], &f64)| {
        let token = on_host(logits, decoding, draw);
        scored_at.map_or(Choice { token, ..Choice::default() }, |temperature| scored(token, logits, temperature))
    };
    read(logits).chunks(size).zip(draws).map(of_row).collect()
}

fn scored(token: Token, logits: &[f32], temperature: f64) -> Choice {
    let top = logits.iter().copied().fold(f32::NEG_INFINITY, f32::max);
    let scaled = |logit: f32| f64::from(logit - top) / temperature;
    let possible = logits.iter().map(|&logit| scaled(logit)).filter(|&logit| logit != f64::NEG_INFINITY);
    let (total, weighted) = possible.fold((0.0, 0.0), |(total, weighted), logit| {
        let weight = logit.exp();
        (total + weight, weighted + weight * logit)
    });
    Choice {
        token,
        log_probability: scaled(logits[token]) - f64::ln(total),
        entropy: f64::ln(total) - weighted / total,
    }
}

fn on_device(logits: Tensor<2>, decoding: &Decoding, draws: &[f64], scored_at: Option<f64>) -> Vec<Choice> {
    let [_, size] = logits.dims();
    let shifted = logits.clone() - logits.clone().max_dim(1);
    let tokens = if decoding.temperature == 0.0 {
        logits.argmax(1)
    } else {
        let scaled = shifted.clone() / decoding.temperature;
        let mut weights = scaled.clone().exp();
        if (1..size).contains(&decoding.top_k) {
            weights = weights * best(&scaled, scaled.ones_like(), (decoding.top_k as f64 - 0.5) / size as f64);
        }
        if decoding.top_p < 1.0 {
            weights = weights.clone() * best(&scaled, weights, decoding.top_p);
        }
        by_running_sum(weights, draws)
    }
    .clamp(0, size as i32 - 1);
    let mut columns = vec![tokens.clone().float()];
    if let Some(temperature) = scored_at {
        let logs = burn::tensor::activation::log_softmax(shifted / temperature, 1);
        columns.extend([logs.clone().gather(1, tokens), (logs.clone().exp() * logs).sum_dim(1).neg()]);
    }
    let width = columns.len();
    let all = read(Tensor::cat(columns, 1));
    let score = |row: &[f32], column: usize| row.get(column).copied().map_or(0.0, f64::from);
    all.chunks(width)
        .map(|row| Choice { token: row[0] as Token, log_probability: score(row, 1), entropy: score(row, 2) })
        .collect()
}

/// 1 for the fewest best tokens that have this `share` of the `mass`. Burn sorts on the host, so this searches a cut-off.
fn best(scaled: &Tensor<2>, mass: Tensor<2>, share: f64) -> Tensor<2> {
    let needed = mass.clone().sum_dim(1) * share;
    let above = |cut: Tensor<2>| (scaled.clone() - cut).greater_equal_elem(0.0).float();
    let mut cut = needed.full_like(LOWEST);
    let mut step = -LOWEST;
    for _ in 0..HALVINGS {
        step /= 2.0;
        let suffices = (mass.clone() * above(cut.clone() + step)).sum_dim(1).greater_equal(needed.clone());
        cut = cut + suffices.float() * step;
    }
    above(cut)
}

/// The first token at which each row's weights add up to its draw's share: `[rows, 1]`.
///
/// It finds a block and then a place in that, as a running sum on a GPU takes the square of its length.
fn by_running_sum(weights: Tensor<2>, draws: &[f64]) -> Tensor<2, Int> {
    let [rows, size] = weights.dims();
    let device = weights.device();
    let side = size.isqrt() + 1;
    let padded = Tensor::cat(vec![weights, Tensor::zeros([rows, side * side - size], &device)], 1);
    let blocks = padded.reshape([rows, side, side]);
    let first_to_reach = |running: Tensor<2>, wanted: Tensor<2>| {
        let wanted = wanted.min_pair(running.clone().narrow(1, side - 1, 1)).clamp_min(1e-30);
        (running - wanted).lower_elem(0.0).int().sum_dim(1).clamp_max(side as i32 - 1)
    };
    let sums = blocks.clone().sum_dim(2).reshape([rows, side]);
    let running = sums.clone().cumsum(1);
    let draws = draws.iter().map(|&draw| draw as f32).collect::<Vec<_>>();
    let wanted = running.clone().narrow(1, side - 1, 1) * Tensor::from_data(TensorData::new(draws, [rows, 1]), &device);
    let block = first_to_reach(running.clone(), wanted.clone());
    let within = blocks.gather(1, block.clone().unsqueeze_dim::<3>(2).expand([rows, 1, side])).reshape([rows, side]);
    first_to_reach(within.cumsum(1), wanted - (running - sums).gather(1, block.clone())) + block * side as i32
}

/// Probabilities are in f64, so the tail keeps its weight.
fn on_host(logits: &[f32], decoding: &Decoding, draw: f64) -> Token {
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
            let all = total(&candidates);
            let count = candidates.len() as f64;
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
    let drawn = reaching(&candidates, draw * total(&candidates));
    drawn.map_or(likeliest, |index| candidates[index].0)
}

/// The logits under [`Decoding::repetition_penalty`], given each row's tokens so far. One that is seen twice counts once.
pub fn penalised(logits: Tensor<2>, seen: impl Iterator<Item = Vec<Token>>, decoding: &Decoding) -> Tensor<2> {
    let dims = logits.dims();
    let penalty = decoding.repetition_penalty as f32;
    if penalty == 1.0 {
        return logits;
    }
    let mut is_seen = vec![false; dims[0] * dims[1]];
    is_seen.chunks_mut(dims[1]).zip(seen).for_each(|(row, seen)| seen.into_iter().for_each(|token| row[token] = true));
    let is_seen = Tensor::from_data(TensorData::new(is_seen, dims), &logits.device());
    logits.clone().mask_where(is_seen, (logits.clone() / penalty).min_pair(logits * penalty))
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
    use super::*;

    #[track_caller]
    fn check(temperature: f64, top_k: usize, top_p: f64, expected: [f64; 4]) {
        let logits =
            Tensor::<2>::from_data([[0.1f32, 0.4, 0.2, 0.3].map(f32::ln)], &Device::flex()).repeat_dim(0, 20_000);
        let mut decoding = Decoding::greedy(1);
        let mut rng = Streams::new(0).rng();
        decoding.temperature = temperature;
        decoding.top_k = top_k;
        decoding.top_p = top_p;
        let draws: Vec<_> = (0..20_000).map(|_| draw(&decoding, &mut rng)).collect();
        for way in [choose, on_device] {
            let mut shares = [0.0; 4];
            way(logits.clone(), &decoding, &draws, None)
                .iter()
                .for_each(|choice| shares[choice.token] += 1.0 / 20_000.0);
            let close = |(&share, expected): (&f64, f64)| {
                (share - expected).abs() < 0.012 && (share == 0.0) == (expected == 0.0)
            };
            assert!(shares.iter().zip(expected).all(close), "{shares:?}");
        }
    }

    #[test]
    fn host_and_device_choose_and_score_alike() {
        let logits = tacit_core::noise_rows((0..200).map(Streams::new), 333, &Device::flex()) * 3.0;
        let mut decoding = Decoding::greedy(1);
        let mut rng = Streams::new(0).rng();
        decoding.temperature = 0.8;
        let draws: Vec<_> = (0..200).map(|_| draw(&decoding, &mut rng)).collect();
        let [host, device] = [choose, on_device].map(|way| way(logits.clone(), &decoding, &draws, Some(0.8)));
        let gap =
            |a: &Choice, b: &Choice| (a.log_probability - b.log_probability).abs() + (a.entropy - b.entropy).abs();
        assert!(host.iter().zip(&device).all(|(a, b)| a.token == b.token && gap(a, b) < 1e-4));
    }

    #[test]
    fn the_penalty_lowers_each_seen_token_once() {
        let mut decoding = Decoding::greedy(1);
        decoding.repetition_penalty = 2.0;
        let logits = Tensor::from_data([[4.0, -1.0, 3.0]], &Device::flex());
        assert_eq!(read(penalised(logits, [vec![0, 1, 0]].into_iter(), &decoding)), [2.0, -2.0, 3.0]);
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
