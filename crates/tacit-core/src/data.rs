use std::ops::Range;

use crate::{Decoding, Example, Prediction, Prompt, Result, Rng, Sequence, Token, Vocabulary};

/// A generator of problems, with a verifier.
pub trait Task: Send + Sync {
    /// Draws one problem with its answer and written steps.
    fn generate(&self, rng: &mut Rng) -> Example;

    /// Whether `answer` solves `prompt`. It is given no reference answer, and accepts any solution.
    fn verify(&self, prompt: &str, answer: &str) -> bool;

    /// Every symbol that the task writes; each becomes one token. If all are single characters,
    /// they are written side by side, and otherwise with spaces between them.
    fn symbols(&self) -> Vec<String>;

    /// What makes two prompts the same problem. Problems with one identity share a split.
    fn identity(&self, prompt: &str) -> String {
        prompt.into()
    }
}

/// Turns text into tokens and back. No text, whatever it spells, becomes a control token.
pub trait Tokenizer: Send + Sync {
    /// Its size and special tokens.
    fn vocabulary(&self) -> Vocabulary;

    /// Running text from its start.
    fn text(&self, text: &str) -> Result<Vec<Token>>;

    /// An example's question, in the form after which the model answers.
    fn prompt(&self, example: &Example) -> Result<Prompt>;

    /// One written step, as it stands among others.
    fn step(&self, step: &str) -> Result<Vec<Token>>;

    /// An answer, without the end token.
    fn answer(&self, answer: &str) -> Result<Vec<Token>>;

    /// The text of some tokens.
    fn decode(&self, tokens: &[Token]) -> String;
}

/// What the trainer learns from and validates on.
pub trait Data: Send + Sync {
    /// A stretch of the endless training stream. The same range always gives the same sequences.
    fn training(&self, range: Range<u64>) -> Result<Vec<Sequence>>;

    /// The sequences that choose the best checkpoint.
    fn validation(&self) -> &[Sequence];

    /// How to generate answers for scoring, or `None` if the data has no answers.
    fn decoding(&self) -> Option<Decoding>;

    /// Whether the whole prediction is right, or `None` if there is no answer to judge by.
    fn is_right(&self, sequence: &Sequence, prediction: &Prediction) -> Option<bool>;
}
