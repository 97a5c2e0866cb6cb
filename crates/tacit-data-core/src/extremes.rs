//! What is known of all training sequences without reading them again.

use serde::{Deserialize, Serialize};
use tacit_core::Sequence;

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Extremes {
    pub count: usize,
    /// Whether any comes from a question, and not from plain text.
    pub has_questions: bool,
    /// The most tokens in an answer with its steps.
    pub most_written: Option<usize>,
    /// The length and the index of the longest sequence without its steps, and of the longest with them.
    pub longest: [(usize, usize); 2],
}

impl Extremes {
    pub fn of(sequences: &[Sequence]) -> Self {
        let mut extremes = Self::default();
        sequences.iter().for_each(|sequence| extremes.add(sequence));
        extremes
    }

    pub fn add(&mut self, sequence: &Sequence) {
        let steps = sequence.steps.iter().map(Vec::len).sum::<usize>();
        let plain = sequence.prompt.length() + sequence.answer.len();
        self.longest = [self.longest[0].max((plain, self.count)), self.longest[1].max((plain + steps, self.count))];
        self.has_questions |= sequence.source.is_some();
        let is_answered = sequence.source.is_some() && !sequence.answer.is_empty();
        self.most_written = self.most_written.max(is_answered.then_some(sequence.answer.len() + steps));
        self.count += 1;
    }
}
