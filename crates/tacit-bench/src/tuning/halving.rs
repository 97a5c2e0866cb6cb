//! Successive halving: which settings are tried, for how long, and which go on.

use std::collections::HashSet;

use rand::seq::SliceRandom;
use serde::{Deserialize, Serialize};
use tacit::Tunable;
use tacit::internal::Validated;
use tacit_core::Streams;
use tacit_train::internal::is_clearly_higher;

const MOST_ROUNDS: u32 = 6;

/// A round: each method's trials, and the seconds that each trains.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Round {
    pub trials: usize,
    pub seconds: f64,
}

/// The most rounds that fit into `seconds` with no trial under `shortest`. All take equally long, each has half the
/// trials of the one before, and the last has two. `waves` says how many of so many trials follow one another.
pub fn rounds(seconds: f64, shortest: f64, waves: impl Fn(usize) -> f64) -> Vec<Round> {
    let plan = |count: u32| -> Vec<_> {
        let round = |trials| Round { trials, seconds: seconds / f64::from(count) / waves(trials) };
        (1..=count).rev().map(|left| round(1 << left)).collect()
    };
    (1..=MOST_ROUNDS).rev().map(plan).find(|rounds| rounds[0].seconds >= shortest).unwrap_or_default()
}

/// At most `count` different lists of changes, of which the first is empty: the defaults.
///
/// Each of the next changes one setting, in the order of `space`, since many changes at once seldom beat good defaults. Any
/// others change two.
pub fn candidates(space: &[Tunable], count: usize) -> Vec<Vec<String>> {
    let nth = |index: usize| space.iter().filter_map(move |it| Some(format!("{}={}", it.key, it.values.get(index)?)));
    let most = space.iter().map(|tunable| tunable.values.len()).max().unwrap_or(0);
    let singles: Vec<_> = (0..most).flat_map(nth).map(|change| vec![change]).collect();
    let after = |at: usize| singles[at + 1..].iter().map(move |second| (at, second));
    let pairs = (0..singles.len()).flat_map(after).map(|(at, second)| joined([&singles[at], second]));
    let mut pairs: Vec<_> = pairs.filter(|pair| pair.len() == 2).collect();
    pairs.shuffle(&mut Streams::new(0).named("pairs").rng());
    [Vec::new()].into_iter().chain(singles).chain(pairs).take(count).collect()
}

/// All of these changes. Of two to one key, the first stays.
fn joined<'a>(lists: impl IntoIterator<Item = &'a Vec<String>>) -> Vec<String> {
    let mut keys = HashSet::new();
    lists.into_iter().flatten().filter(|change| keys.insert(change.split('=').next())).cloned().collect()
}

/// The changes of the `kept` trials that beat the defaults, all together, if no trial has those yet.
pub fn combined(candidates: &[Vec<String>], trials: &[Ranked<'_>], kept: &[usize]) -> Option<Vec<String>> {
    let result = |number: usize| trials.iter().copied().find(|trial| trial.0 == number);
    let wins = |&&number: &&usize| result(0).zip(result(number)).is_some_and(|pair| best(&[pair.0, pair.1]) != Some(0));
    let winners: Vec<_> = kept.iter().filter(wins).map(|&number| &candidates[number]).collect();
    let all = joined(winners.iter().copied());
    winners.iter().all(|own| own.len() < all.len()).then_some(all).filter(|all| !all.is_empty())
}

/// A trial's number and its result. Number 0 has the defaults.
pub type Ranked<'a> = (usize, &'a Validated);

/// Or the highest accuracy, where there is no loss.
fn lowest_loss<'a>(trials: impl Iterator<Item = Ranked<'a>>) -> Option<usize> {
    let loss = |trial: &Ranked<'_>| trial.1.loss.unwrap_or(f64::INFINITY);
    let errors = |trial: &Ranked<'_>| 1.0 - trial.1.accuracy.unwrap_or(0.0);
    trials.min_by(|a, b| loss(a).total_cmp(&loss(b)).then(errors(a).total_cmp(&errors(b)))).map(|trial| trial.0)
}

/// Of those whose accuracy is within noise of the highest, the one with the lowest loss.
pub fn best(trials: &[Ranked<'_>]) -> Option<usize> {
    let top = trials.iter().filter_map(|trial| trial.1.accuracy).fold(0.0, f64::max);
    let is_near = |trial: &Ranked<'_>| !is_clearly_higher(top, trial.1.accuracy.unwrap_or(top), trial.1.examples);
    lowest_loss(trials.iter().copied().filter(is_near))
}

/// The `count` that go on. The defaults always do, and the other places go in turn to the [`best`] and to the lowest
/// loss, which also takes a single place. So a trial whose accuracy is still to rise is judged by its loss.
pub fn survivors(trials: &[Ranked<'_>], count: usize) -> Vec<usize> {
    let mut kept = vec![0];
    while kept.len() < count {
        let left: Vec<_> = trials.iter().copied().filter(|trial| !kept.contains(&trial.0)).collect();
        let is_by_loss = count == 2 || (count - kept.len()).is_multiple_of(2);
        let Some(next) = (if is_by_loss { lowest_loss(left.into_iter()) } else { best(&left) }) else { break };
        kept.push(next);
    }
    kept
}

#[cfg(test)]
mod tests {
    use super::*;

    fn results(all: &[(f64, f64)]) -> Vec<Validated> {
        all.iter()
            .map(|&(accuracy, loss)| Validated { steps: 1, accuracy: Some(accuracy), loss: Some(loss), examples: 500 })
            .collect()
    }

    #[test]
    fn the_rounds_use_up_the_time_and_halve_the_trials() {
        let waves = |trials: usize| trials.div_ceil(2) as f64;
        let plan = |seconds| {
            rounds(seconds, 10.0, waves).iter().map(|round| (round.trials, round.seconds)).collect::<Vec<_>>()
        };
        assert_eq!(plan(120.0), [(8, 10.0), (4, 20.0), (2, 40.0)]);
        assert_eq!(plan(100.0), [(4, 25.0), (2, 50.0)]);
        assert_eq!(plan(9.0), []);
    }

    #[test]
    fn a_trial_with_a_low_loss_goes_on_before_its_accuracy_has_risen() {
        let all = results(&[(0.0, 3.0), (0.5, 1.0), (0.4, 1.1), (0.3, 1.2), (0.0, 0.5), (0.0, 2.0)]);
        let ranked: Vec<_> = all.iter().enumerate().collect();
        assert_eq!(survivors(&ranked, 4), [0, 1, 4, 2]);
        assert_eq!(survivors(&ranked, 2), [0, 4]);
        assert_eq!(best(&ranked), Some(1));
        let above_a_guess = results(&[(0.5, 1.0), (0.7, 0.9), (0.5, 0.6)]);
        assert_eq!(survivors(&above_a_guess.iter().enumerate().collect::<Vec<_>>(), 2), [0, 2]);
        assert_eq!(best(&results(&[(0.51, 1.0), (0.50, 0.9)]).iter().enumerate().collect::<Vec<_>>()), Some(1));
    }

    #[test]
    fn settings_are_changed_one_by_one_and_the_gains_are_then_joined() {
        let all =
            candidates(&[Tunable::new("rate", [1, 9]), Tunable::new("wide", [true]), Tunable::new("own", [3])], 64);
        assert_eq!(all[..5], [vec![], vec!["rate=1"], vec!["wide=true"], vec!["own=3"], vec!["rate=9"]]);
        assert!(all.len() == 10 && all[5..].iter().all(|pair| pair.len() == 2));

        let scores = results(&[(0.5, 1.0), (0.5, 0.9), (0.5, 1.1), (0.5, 0.8), (0.5, 0.7)]);
        let ranked: Vec<_> = scores.iter().enumerate().collect();
        assert_eq!(combined(&all, &ranked, &[0, 4, 3, 1, 2]).unwrap(), ["rate=9", "own=3"]);
        assert_eq!(combined(&all, &ranked, &[0, 4, 1, 2]), None);
    }
}
