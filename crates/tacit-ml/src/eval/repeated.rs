//! How good and how varied several answers to each prompt are.

use std::collections::HashSet;

use tacit_core::{Data, Prediction, Result, Sequence, Streams, is_full};
use tacit_data_core::Dataset;
use tacit_rl::metrics::{distinct, pass_at, self_bleu};
use tacit_train::predict;

use crate::model::Model;
use crate::recipe::resolved::ResolvedRecipe;
use crate::statistics::mean;

/// The figures of `eval.samples` answers to each prompt. `first` is one round of them, with its `rewards`.
pub fn figures(
    model: &Model,
    data: &Dataset,
    sequences: &[Sequence],
    first: Vec<Prediction>,
    rewards: Vec<Option<f64>>,
    recipe: &ResolvedRecipe,
) -> Result<Vec<(String, f64)>> {
    let prompts = Sequence::prompts(sequences);
    let mut decoding = recipe.decoding();
    let count = recipe.eval.samples as usize;
    let mut rounds = vec![(first, rewards)];
    while rounds.len() < count {
        decoding.seed = Streams::new(decoding.seed).key();
        let predictions = predict(model, &prompts, &decoding, recipe.eval.batch_size)?;
        let rewards = data.rewards(&sequences.iter().zip(&predictions).collect::<Vec<_>>())?;
        rounds.push((predictions, rewards));
    }
    let group = |(index, sequence)| {
        let samples = rounds.iter().map(|(predictions, rewards)| Some((&predictions[index], rewards[index]?)));
        Some(Group { data, sequence, samples: samples.collect::<Option<_>>()? })
    };
    let groups: Vec<_> = sequences.iter().enumerate().filter_map(group).collect();

    let mut figures = Vec::new();
    let mut add = |name: &str, figure: &dyn Fn(&Group<'_>) -> Option<f64>| {
        let values: Vec<_> = groups.iter().filter_map(figure).collect();
        figures.extend((!values.is_empty()).then(|| (name.into(), mean(&values))));
    };
    add("accuracy", &|group| Some(f64::from(is_full(group.samples[0].1))));
    if recipe.has_reward() {
        add("reward", &|group| Some(mean(&group.samples.iter().map(|sample| sample.1).collect::<Vec<_>>())));
    }
    if count > 1 {
        for k in (1..=count).filter(|&k| k.is_power_of_two() || k == count) {
            add(&format!("pass_at_{k}"), &|group| Some(pass_at(k, count, group.right().count())));
        }
        add("majority_accuracy", &|group| Some(f64::from(majority_is_right(&group.votes()))));
        add("distinct_right", &|group| Some(group.distinct_right() as f64));
        add("distinct_1", &|group| distinct(1, &group.texts()));
        add("distinct_4", &|group| distinct(4, &group.texts()));
        add("self_bleu", &|group| self_bleu(&group.texts()));
    }
    Ok(figures)
}

/// The answers to one prompt, with their rewards. Steps do not count toward variety, as some methods write none.
struct Group<'a> {
    data: &'a Dataset,
    sequence: &'a Sequence,
    samples: Vec<(&'a Prediction, f64)>,
}

impl Group<'_> {
    fn right(&self) -> impl Iterator<Item = &Prediction> {
        self.samples.iter().filter(|sample| is_full(sample.1)).map(|sample| sample.0)
    }

    fn distinct_right(&self) -> usize {
        let form = |prediction| match self.data.task() {
            Some(task) => Some(task.canonical(&self.data.read(self.sequence, prediction).1)),
            None => self.data.vote(self.sequence, prediction),
        };
        self.right().map(form).collect::<HashSet<_>>().len()
    }

    fn votes(&self) -> Vec<Sample> {
        self.samples.iter().map(|&(answer, reward)| (self.data.vote(self.sequence, answer), is_full(reward))).collect()
    }

    fn texts(&self) -> Vec<&[usize]> {
        self.samples.iter().map(|sample| self.data.parts(self.sequence, sample.0).1).collect()
    }
}

/// A sampled answer as a vote counts it, and whether it is right.
type Sample = (Option<String>, bool);

/// Of answers with equal votes, the one that was drawn first wins.
fn majority_is_right(samples: &[Sample]) -> bool {
    let votes = |sample: &&Sample| samples.iter().filter(|other| other.0 == sample.0).count();
    samples.iter().rev().filter(|sample| sample.0.is_some()).max_by_key(votes).is_some_and(|sample| sample.1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_commonest_answer_wins_and_a_tie_does_not_look_at_the_truth() {
        let wins = |answers: &str| {
            majority_is_right(
                &answers.chars().map(|c| ((c != '-').then(|| c.to_string()), c == 'R')).collect::<Vec<_>>(),
            )
        };
        assert_eq!(["wRR", "Rww", "Rw", "wR", "--R", "--"].map(wins), [true, false, true, false, true, false]);
    }
}
