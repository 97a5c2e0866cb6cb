//! Loss terms and metrics, which stay on the device until many are read at once.

use std::collections::BTreeMap;

use burn::prelude::*;
use tacit_core::{Losses, Result};

use crate::Team;

/// The terms of several batches.
#[derive(Default)]
pub struct Tally {
    means: Vec<Tensor<1>>,
    /// Each mean's name, weight and count. A metric has no weight.
    labels: Vec<(&'static str, Option<f64>, usize)>,
}

/// A [`Tally`] averaged over all ranks.
#[derive(Default)]
pub struct Means {
    /// The weighted sum of the terms.
    pub loss: f64,
    /// Each term's mean over all of its targets.
    pub terms: BTreeMap<String, f64>,
    pub figures: BTreeMap<String, f64>,
}

/// A label, and its mean as bits, since JSON has no NaN.
type Entry = (String, Option<f64>, usize, u32);

impl Tally {
    pub fn add(&mut self, losses: &Losses) {
        self.means.extend(losses.terms().iter().map(|term| term.mean.clone().without_autodiff()));
        self.labels.extend(losses.terms().iter().map(|term| (term.name, Some(term.weight), term.count)));
        self.means.extend(losses.figures().iter().map(|(_, value)| value.clone()));
        self.labels.extend(losses.figures().iter().map(|(name, _)| (*name, None, 1)));
    }

    /// The means of each tally, with one read of the device for all.
    pub fn read(tallies: Vec<Self>, team: &Team) -> Result<Vec<Means>> {
        let all: Vec<_> = tallies.iter().flat_map(|tally| &tally.means).collect();
        let together = |first: &&Tensor<1>| all.iter().map(|&mean| mean.clone().to_device(&first.device())).collect();
        let mut values =
            all.first().map(|first| tacit_ops::read(Tensor::cat(together(first), 0))).into_iter().flatten();
        let entries = |tally: &Self| -> Vec<Entry> {
            let labelled = tally.labels.iter().zip(&mut values);
            labelled.map(|(&(name, weight, count), mean)| (name.into(), weight, count, mean.to_bits())).collect()
        };
        let ranks = team.agree(Ok(tallies.iter().map(entries).collect::<Vec<_>>()))?;
        Ok((0..tallies.len()).map(|index| means(ranks.iter().flat_map(|rank| &rank[index]))).collect())
    }
}

fn means<'a>(entries: impl Iterator<Item = &'a Entry>) -> Means {
    let mut sums = BTreeMap::<_, (f64, f64, Option<f64>)>::new();
    let mut means = Means::default();
    for (name, weight, count, bits) in entries {
        let sum = sums.entry((weight.is_some(), name)).or_default();
        *sum = (sum.0 + f64::from(f32::from_bits(*bits)) * *count as f64, sum.1 + *count as f64, *weight);
    }
    for ((is_term, name), (sum, count, weight)) in sums {
        if is_term { &mut means.terms } else { &mut means.figures }.insert(name.clone(), sum / count);
        means.loss += weight.filter(|&weight| weight != 0.0).map_or(0.0, |weight| sum / count * weight);
    }
    means
}
