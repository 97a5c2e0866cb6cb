//! ROUGE, from "ROUGE: A Package for Automatic Evaluation of Summaries".

use std::collections::HashMap;

use serde::Serialize;
use tacit_core::{Example, Result, require};

use super::extract::after_thinking;
use crate::pattern::pattern;

/// The longest common subsequence takes time in proportion to the product of two lengths.
const MAX_WORDS: usize = 20_000;

/// How far a prediction overlaps with an answer, as F1 scores from 0 to 1.
///
/// Words are runs of letters and digits, in lower case and not stemmed. A Chinese or Japanese character is a word.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Rouge {
    /// Of the words.
    pub rouge_1: f64,
    /// Of the pairs of adjacent words.
    pub rouge_2: f64,
    /// Of the longest common subsequence.
    pub rouge_l: f64,
}

impl Rouge {
    /// Scores what follows any think block. With several accepted answers, each score is its best over them.
    pub fn new(example: &Example, prediction: &str) -> Result<Self> {
        let predicted = words(prediction)?;
        let mut best = Self::default();
        for answer in std::iter::once(&example.plain_answer()).chain(&example.other_answers) {
            let expected = words(answer)?;
            let in_order = f1(common_subsequence(&expected, &predicted), expected.len() + predicted.len());
            best.rouge_1 = best.rouge_1.max(overlap(&expected, &predicted, 1));
            best.rouge_2 = best.rouge_2.max(overlap(&expected, &predicted, 2));
            best.rouge_l = best.rouge_l.max(in_order);
        }
        Ok(best)
    }

    /// The mean of each score; `None` if there are none.
    pub fn mean(scores: &[Self]) -> Option<Self> {
        let mean = |score: fn(&Self) -> f64| scores.iter().map(score).sum::<f64>() / scores.len() as f64;
        (!scores.is_empty()).then(|| Self {
            rouge_1: mean(|score| score.rouge_1),
            rouge_2: mean(|score| score.rouge_2),
            rouge_l: mean(|score| score.rouge_l),
        })
    }
}

/// Each word's hash.
fn words(text: &str) -> Result<Vec<u64>> {
    let word = pattern!(r"[\p{Han}\p{Hiragana}\p{Katakana}]|[\pL\pM\pN--[\p{Han}\p{Hiragana}\p{Katakana}]]+");
    let hash = |word: regex::Match<'_>| tacit_core::stable_hash(word.as_str().to_lowercase().as_bytes());
    let words: Vec<_> =
        word.find_iter(after_thinking(text).unwrap_or_default()).take(MAX_WORDS + 1).map(hash).collect();
    require!(words.len() <= MAX_WORDS, "a text is over ROUGE's limit of {MAX_WORDS} words; shorten it");
    Ok(words)
}

fn f1(shared: usize, both: usize) -> f64 {
    2.0 * shared as f64 / both.max(1) as f64
}

fn overlap(expected: &[u64], predicted: &[u64], length: usize) -> f64 {
    let mut left = HashMap::<_, usize>::new();
    expected.windows(length).for_each(|gram| *left.entry(gram).or_default() += 1);
    let mut shared = 0;
    for gram in predicted.windows(length) {
        if let Some(count) = left.get_mut(gram).filter(|count| **count > 0) {
            *count -= 1;
            shared += 1;
        }
    }
    f1(shared, expected.windows(length).len() + predicted.windows(length).len())
}

fn common_subsequence(expected: &[u64], predicted: &[u64]) -> usize {
    let mut lengths = vec![0; predicted.len() + 1];
    for word in expected {
        let mut diagonal = 0;
        for (at, other) in predicted.iter().enumerate() {
            let longest = if word == other { diagonal + 1 } else { usize::max(lengths[at], lengths[at + 1]) };
            diagonal = std::mem::replace(&mut lengths[at + 1], longest);
        }
    }
    lengths[predicted.len()]
}
