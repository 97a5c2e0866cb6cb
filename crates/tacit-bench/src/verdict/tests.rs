use rand::RngExt;
use tacit::internal::{Floor, Scored};
use tacit_core::{Rng, Streams};

use super::*;

fn run(rights: impl IntoIterator<Item = (u64, bool)>) -> Vec<Scored> {
    rights
        .into_iter()
        .map(|(prompt, right)| Scored { prompt, right: Some(right.into()), ..Scored::default() })
        .collect()
}

/// A run that is right on the first `right` of 1000 prompts.
fn share(right: u64) -> Vec<Scored> {
    run((0..1000).map(|prompt| (prompt, prompt < right)))
}

fn judged(methods: &[Vec<Vec<Scored>>], floor: Option<Vec<Scored>>, converged: bool) -> Judgement {
    let floors: Vec<_> =
        floor.into_iter().map(|scores| Floor { key: "commonest", name: "the commonest answer", scores }).collect();
    let names = (0..methods.len()).map(|index| (["ntp", "one", "two", "three", "four"][index].to_string(), converged));
    Judgement::new(Scores::new(methods, &floors), names)
}

/// The expected values are from NumPy and `scipy.stats.t.interval`.
#[test]
fn the_interval_covers_seeds_and_prompts_and_widens_with_the_methods() {
    let seeds = |rows: [&str; 3]| {
        rows.map(|row| run([0, 1, 1, 2, 3, 4, 5, 5].into_iter().zip(row.chars().map(|right| right == '1')))).to_vec()
    };
    let baseline = seeds(["10001000", "01001010", "10000001"]);
    let method = seeds(["11101110", "11011011", "11111111"]);
    for (count, expected) in [(1, [0.155547, 0.927787]), (3, [0.035833, 1.047501])] {
        let methods = [vec![baseline.clone()], vec![method.clone(); count]].concat();
        let Standing { difference, interval, .. } = judged(&methods, None, true).standings.remove(1);
        assert!((difference.unwrap() - 13.0 / 24.0).abs() < 1e-12);
        assert!(
            interval.unwrap().iter().zip(expected).all(|(end, expected)| (end - expected).abs() < 1e-5),
            "{interval:?}"
        );
    }
}

#[test]
fn each_outcome_has_its_evidence() {
    let verdict = |plain: &[u64], other: &[u64], floor, converged| {
        let methods = [plain, other].map(|seeds| seeds.iter().copied().map(share).collect());
        judged(&methods, Some(share(floor)), converged).verdict("--steps")
    };
    let check = |verdict: Verdict, outcome, words: &str| {
        assert!(verdict.outcome == outcome && verdict.text.contains(words), "{verdict:?}");
        assert_eq!(verdict.best.as_deref(), (outcome == Outcome::Better).then_some("one"));
    };
    check(verdict(&[500, 510, 490], &[990, 1000, 995], 10, true), Outcome::Better, "99.5% against 50.0%");
    check(verdict(&[500, 510, 490], &[990, 1000, 995], 10, false), Outcome::Better, "may catch up");
    check(verdict(&[500, 510, 490], &[500, 505, 495], 10, true), Outcome::NoDifference, "No method helps");
    check(verdict(&[995, 1000, 990], &[500, 1000, 995], 10, false), Outcome::NoDifference, "solves this too");
    check(verdict(&[673; 3], &[673; 3], 673, true), Outcome::NothingLearned, "the commonest answer scores 67.3%");
    check(verdict(&[100; 3], &[600; 3], 673, true), Outcome::NothingLearned, "best method scores 60.0%");
    check(verdict(&[200, 205, 195], &[110, 115, 105], 10, false), Outcome::Undecided, "give more --steps");
    check(verdict(&[500, 510, 490], &[500, 1000, 995], 10, true), Outcome::Undecided, "more --seeds");
    check(verdict(&[500], &[1000], 10, true), Outcome::Undecided, "two seeds");
}

#[test]
fn repeated_prompts_are_not_counted_as_more_evidence() {
    let width = |prompts: u64| {
        let seeds = |right: u64| vec![run((0..1000).map(|row| (row % prompts, row % 10 < right))); 3];
        let [low, high] = judged(&[seeds(5), seeds(6)], None, true).standings[1].interval.unwrap();
        high - low
    };
    assert!(width(10) > 10.0 * width(1000));
}

/// How often a verdict names a method, where prompts differ in difficulty, and methods differ on each prompt but only by
/// `gain` on average. `luck` draws a run's own shift, in logits.
fn share_of_wins(methods: usize, prompts: u64, gain: f64, luck: fn(&mut Rng) -> f64) -> f64 {
    const TRIALS: u64 = 1000;
    let claims = |&trial: &u64| {
        let rng = &mut Streams::new(trial).rng();
        let difficulty: Vec<f64> = (0..prompts).map(|_| rng.random_range(-2.0..2.0)).collect();
        let method = |index: usize| {
            let own: Vec<f64> = difficulty.iter().map(|shared| shared + rng.random_range(-1.5..1.5)).collect();
            let seed = |_| {
                let shift = luck(rng) + if index == 1 { gain } else { 0.0 };
                run((0..).zip(own.iter().map(|own| rng.random_bool(1.0 / (1.0 + (own - shift).exp())))))
            };
            (0..3).map(seed).collect()
        };
        judged(&(0..=methods).map(method).collect::<Vec<_>>(), None, true).verdict("").outcome == Outcome::Better
    };
    use rayon::prelude::*;
    (0..TRIALS).collect::<Vec<_>>().par_iter().filter(|trial| claims(trial)).count() as f64 / TRIALS as f64
}

#[test]
fn with_no_true_difference_few_verdicts_claim_one() {
    let steady: fn(&mut Rng) -> f64 = |_| 0.0;
    let varied: fn(&mut Rng) -> f64 = |rng| rng.random_range(-1.0..1.0);
    let solves_or_not: fn(&mut Rng) -> f64 = |rng| if rng.random_bool(0.5) { 9.0 } else { 0.0 };
    for (methods, prompts, luck) in [(1, 20, steady), (4, 40, steady), (4, 60, varied), (2, 60, solves_or_not)] {
        let share = share_of_wins(methods, prompts, 0.0, luck);
        println!("{methods} methods and {prompts} prompts: {share}");
        assert!(share <= 0.06);
    }
    assert!(share_of_wins(2, 60, 3.0, steady) > 0.9, "a true difference is found");
}
