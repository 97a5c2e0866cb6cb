//! Accuracy and diversity metrics over several answers to one prompt.

use std::collections::{HashMap, HashSet};
use std::hash::Hash;

/// BLEU counts n-grams up to this length.
const BLEU_ORDER: usize = 4;

/// The chance that `k` of these `samples`, drawn without replacement, hold one of the `right` ones.
///
/// That is `1 - C(samples - right, k) / C(samples, k)`, an unbiased estimate of pass@k.
///
/// # Panics
/// If `right` or `k` is above `samples`.
pub fn pass_at(k: usize, samples: usize, right: usize) -> f64 {
    assert!(right <= samples && k <= samples, "pass@{k} needs as many samples");
    1.0 - (0..k).map(|drawn| (samples - right).saturating_sub(drawn) as f64 / (samples - drawn) as f64).product::<f64>()
}

/// Distinct-n: the fraction of the samples' n-grams that are distinct; `None` if they have none.
pub fn distinct<T: Hash + Eq>(n: usize, samples: &[&[T]]) -> Option<f64> {
    let grams: Vec<_> = samples.iter().flat_map(|sample| sample.windows(n)).collect();
    (!grams.is_empty()).then(|| grams.iter().collect::<HashSet<_>>().len() as f64 / grams.len() as f64)
}

/// The mean BLEU-4 of each sample with the others as its references: 1 if all are the same.
///
/// Precisions of bigrams and longer use add-one smoothing. `None` for fewer than two samples.
pub fn self_bleu<T: Hash + Eq>(samples: &[&[T]]) -> Option<f64> {
    let mut precisions = vec![1.0; samples.len()];
    for n in 1..=BLEU_ORDER {
        let counts: Vec<_> = samples.iter().map(|sample| count(sample.windows(n))).collect();
        // The two highest counts of an n-gram give the highest among any sample's others.
        let mut highest: HashMap<_, [usize; 2]> = HashMap::new();
        for (&gram, &times) in counts.iter().flatten() {
            let [first, second] = highest.entry(gram).or_default();
            (*first, *second) = (times.max(*first), times.min(*first).max(*second));
        }
        for (precision, counts) in precisions.iter_mut().zip(&counts) {
            let matched: usize = counts.iter().map(|(gram, &times)| times.min(highest[gram][1])).sum();
            let all = counts.values().sum::<usize>();
            let added = usize::from(n > 1);
            *precision *= (matched + added) as f64 / (all + added).max(1) as f64;
        }
    }
    let bleu = |(index, precision): (usize, &f64)| {
        let length = samples[index].len();
        let others = samples.iter().enumerate().filter(|other| other.0 != index).map(|other| other.1.len());
        let nearest = others.min_by_key(|&other| (other.abs_diff(length), other))?;
        let brevity = (1.0 - nearest as f64 / length.max(1) as f64).min(0.0).exp();
        Some(if length + nearest == 0 { 1.0 } else { brevity * precision.powf(1.0 / BLEU_ORDER as f64) })
    };
    let total: f64 = precisions.iter().enumerate().map(bleu).sum::<Option<_>>()?;
    (samples.len() > 1).then(|| total / samples.len() as f64)
}

fn count<K: Hash + Eq>(items: impl Iterator<Item = K>) -> HashMap<K, usize> {
    let mut counts = HashMap::new();
    items.for_each(|item| *counts.entry(item).or_default() += 1);
    counts
}
