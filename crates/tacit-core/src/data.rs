use std::ops::Range;

use crate::{Decoding, Example, Pixels, Prediction, Prompt, Result, Rng, Sequence, Token, Vocabulary};

/// A generator of problems, with a verifier.
pub trait Task: Send + Sync {
    /// Draws one problem with its answer and written steps.
    fn generate(&self, rng: &mut Rng) -> Example;

    /// A problem as the text that `verify` and `identity` take: its prompt, and what its image shows.
    fn problem(&self, prompt: &str, _image: Option<&Pixels>) -> String {
        prompt.into()
    }

    /// Whether `answer` solves `problem`. It is given no reference answer, and accepts any solution.
    fn verify(&self, problem: &str, answer: &str) -> bool;

    /// Every symbol that the task writes; each becomes one token.
    fn symbols(&self) -> Vec<String>;

    /// Whether spaces stand between symbols. By default they do unless all are single characters.
    fn is_spaced(&self) -> bool {
        self.symbols().iter().any(|symbol| symbol.chars().count() != 1)
    }

    /// What makes two problems the same. Problems with one identity share a split.
    fn identity(&self, problem: &str) -> String {
        problem.into()
    }
}

/// Turns text into tokens and back. No text, whatever it spells, becomes a control token.
pub trait Tokenizer: Send + Sync {
    /// Its size and special tokens.
    fn vocabulary(&self) -> Vocabulary;

    /// The first id that no text has. A model may have spare rows from there to its size.
    fn first_spare_token(&self) -> Token {
        self.vocabulary().size
    }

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
