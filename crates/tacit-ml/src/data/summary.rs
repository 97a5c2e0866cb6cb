//! What the training examples are like.

use std::collections::BTreeMap;

use tacit_core::{Result, Sequence, Token};
use tacit_data_core::Dataset;

const SAMPLE: usize = 1000;

/// What the training examples are like, in tokens. Settings and methods are chosen by it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DataSummary {
    /// How many there are; 0 where a task gives fresh ones.
    pub examples: usize,
    /// The mean length of a prompt with its answer.
    pub tokens: f64,
    /// The same without any written steps, which is equal for all methods.
    pub(crate) plain_tokens: f64,
    /// The length that nine in ten answers stay within, with their end token.
    pub answer_tokens: usize,
    /// The token that most prompts end in.
    pub prompt_end: Token,
    /// Whether it is plain text, and not questions.
    pub is_text: bool,
    /// Whether most answers come with written reasoning.
    pub has_steps: bool,
    /// Whether any prompt has an image.
    pub has_images: bool,
}

impl DataSummary {
    /// By a sample that is the same for any seed.
    pub fn of(data: &Dataset) -> Result<Self> {
        let sample = data.sample(SAMPLE)?;
        let mut answers: Vec<_> = sample.iter().map(|sequence| sequence.answer.len()).collect();
        answers.sort_unstable();
        let mut ends = BTreeMap::<Token, usize>::new();
        sample
            .iter()
            .filter_map(|sequence| sequence.prompt.tokens.last())
            .for_each(|&end| *ends.entry(end).or_default() += 1);
        let count = |has: fn(&Sequence) -> bool| sample.iter().filter(|sequence| has(sequence)).count();
        let plain = |sequence: &Sequence| match &sequence.source {
            Some(example) => Ok(sequence.prompt.length() + data.tokenizer().answer(&example.plain_answer())?.len() + 1),
            None => Ok(tokens_in(sequence)),
        };
        Ok(Self {
            plain_tokens: sample.iter().map(plain).sum::<Result<usize>>()? as f64 / sample.len().max(1) as f64,
            examples: data.train_len(),
            tokens: sample.iter().map(tokens_in).sum::<usize>() as f64 / sample.len().max(1) as f64,
            answer_tokens: answers.get(answers.len() * 9 / 10).copied().unwrap_or(0),
            prompt_end: ends.into_iter().max_by_key(|end| end.1).map_or(0, |end| end.0),
            is_text: count(|sequence| sequence.source.is_some()) == 0,
            has_steps: 2 * count(|sequence| !sequence.steps.is_empty()) > sample.len(),
            has_images: count(|sequence| sequence.prompt.image.is_some()) > 0,
        })
    }
}

pub fn tokens_in(sequence: &Sequence) -> usize {
    sequence.prompt.length() + sequence.answer.len()
}
