use std::ops::Range;

use crate::{Decoding, Example, Features, Pixels, Prediction, Prompt, Result, Rng, Sequence, Token, Vocabulary};

/// A generator of problems, with a verifier.
pub trait Task: Send + Sync {
    /// Samples one problem with its answer and reasoning steps.
    fn generate(&self, rng: &mut Rng) -> Example;

    /// Samples a training problem, for a task that mixes easier ones into its training.
    fn generate_training(&self, rng: &mut Rng) -> Example {
        self.generate(rng)
    }

    /// Samples a test problem, for a task that keeps a kind of problem out of training.
    fn generate_test(&self, rng: &mut Rng) -> Example {
        self.generate(rng)
    }

    /// A problem as the text that `verify` and `identity` take: its prompt, and what its image shows.
    fn problem(&self, prompt: &str, _image: Option<&Pixels>) -> String {
        prompt.into()
    }

    /// Whether `answer` solves `problem`. It is given no reference answer, and accepts any solution.
    fn verify(&self, problem: &str, answer: &str) -> bool;

    /// Every symbol that the task writes; each becomes one token.
    fn symbols(&self) -> Vec<String>;

    /// Whether symbols are separated by spaces. By default they are, unless all are single characters.
    fn is_spaced(&self) -> bool {
        self.symbols().iter().any(|symbol| symbol.chars().count() != 1)
    }

    /// For a task whose text is longer than its symbols: turns a prompt, a step or an answer into the symbols that a
    /// model from scratch gets. A pretrained model gets the text itself.
    fn notation(&self) -> Option<fn(&str) -> String> {
        None
    }

    /// The way back from the [notation](Self::notation): what a model wrote, as the task's own text.
    fn spelled_out(&self, _problem: &str, answer: &str) -> String {
        answer.into()
    }

    /// The chance that a known shortcut, which skips the reasoning, solves `problem`.
    fn shortcut(&self, _problem: &str) -> Option<f64> {
        None
    }

    /// The same task with problems on which the [shortcut](Self::shortcut) is no better than a guess.
    fn without_shortcut(&self) -> Option<Box<dyn Task>> {
        None
    }

    /// A key for deduplication. Problems with the same key go to the same split.
    fn identity(&self, problem: &str) -> String {
        problem.into()
    }

    /// Whether the task is unconditional generation: it has a single prompt, and examples differ only in their answers.
    fn is_open(&self) -> bool {
        false
    }

    /// The relative sizes of the test, validation and training splits.
    fn split_parts(&self) -> [u64; 3] {
        [1, 1, 8]
    }

    /// Data augmentation: an equivalent problem made by the task's symmetries, or `None` if it has none.
    fn augment(&self, _example: &Example, _rng: &mut Rng) -> Option<Example> {
        None
    }

    /// Every solution in its [`Self::canonical`] form, for a task whose coverage is measured.
    fn solutions(&self, _problem: &str) -> Option<Vec<String>> {
        None
    }

    /// A form that is equal for answers that count as one solution.
    fn canonical(&self, answer: &str) -> String {
        answer.into()
    }

    /// The number of constraints that `answer` breaks, for a task that counts them.
    fn conflicts(&self, _problem: &str, _answer: &str) -> Option<usize> {
        None
    }

    /// Converts a problem that a user typed into the task's own format, or says what is wrong with it.
    fn typed(&self, text: &str) -> Result<String> {
        Ok(text.into())
    }

    /// The answer as lines for a terminal, for a task with a board.
    fn board(&self, _problem: &str, _answer: &str) -> Option<String> {
        None
    }
}

/// Turns text into tokens and back. Text that spells a special token is encoded as ordinary text.
pub trait Tokenizer: Send + Sync {
    /// Its size and special tokens.
    fn vocabulary(&self) -> Vocabulary;

    /// Every token that ends an answer. The first is the one that a model is trained to write.
    fn end_tokens(&self) -> Vec<Token> {
        vec![self.vocabulary().end]
    }

    /// The first id that no text encodes to. A model's embedding table may have unused rows from there on.
    fn first_spare_token(&self) -> Token {
        self.vocabulary().size
    }

    /// Encodes plain text, as the start of a document.
    fn text(&self, text: &str) -> Result<Vec<Token>>;

    /// Encodes an example's question, formatted so that the answer can follow it.
    fn prompt(&self, example: &Example) -> Result<Prompt>;

    /// Encodes one reasoning step of a chain of thought.
    fn step(&self, step: &str) -> Result<Vec<Token>>;

    /// Encodes an answer, without the end token.
    fn answer(&self, answer: &str) -> Result<Vec<Token>>;

    /// Encodes an assistant's turn together with all before it, where a chat template decides how the two join.
    ///
    /// `index` is a place in the example's history, or past it for the answer. The sequence's answer has its end token.
    /// `None` says that [`Self::prompt`] and [`Self::answer`] do as well.
    fn turn(&self, _example: &Example, _index: usize) -> Result<Option<Sequence>> {
        Ok(None)
    }

    /// Whether [`Self::turn`] writes an example's steps before its answer, in the model's own `<think>` block.
    fn has_think_block(&self) -> bool {
        false
    }

    /// Decodes tokens to text.
    fn decode(&self, tokens: &[Token]) -> String;
}

/// A frozen text encoder, whose embeddings a method learns from.
pub trait TextEncoder: Send + Sync {
    /// The size of an embedding.
    #[doc(alias = "hidden_size")]
    fn width(&self) -> usize;

    /// Each text's vectors, in order: one for the whole text, or one for each of the encoder's own tokens.
    fn encode(&self, texts: &[String]) -> Result<Vec<Features>>;
}

/// The training and validation data that the trainer reads.
#[doc(alias = "Dataset")]
pub trait Data: Send + Sync {
    /// A range of the endless sequence of training examples. The same range always gives the same sequences.
    fn training(&self, range: Range<u64>) -> Result<Vec<Sequence>>;

    /// The validation set, on which the best checkpoint is chosen.
    fn validation(&self) -> &[Sequence];

    /// How to generate answers for scoring, or `None` if the data has no answers.
    fn decoding(&self) -> Option<Decoding>;

    /// Whether the whole prediction is right, or `None` if there is no answer to judge by.
    fn is_right(&self, sequence: &Sequence, prediction: &Prediction) -> Option<bool>;

    /// Each prediction's reward, or `None` where nothing judges it. By default it is 1 if right and 0 if not.
    fn rewards(&self, answers: &[(&Sequence, &Prediction)]) -> Result<Vec<Option<f64>>> {
        Ok(answers.iter().map(|(sequence, prediction)| self.is_right(sequence, prediction).map(f64::from)).collect())
    }

    /// Whether each sequence's prediction earns a full reward. Accuracy is measured with this.
    fn verdicts(&self, sequences: &[Sequence], predictions: &[Prediction]) -> Result<Vec<Option<bool>>> {
        let rewards = self.rewards(&sequences.iter().zip(predictions).collect::<Vec<_>>())?;
        Ok(rewards.into_iter().map(|reward| reward.map(is_full)).collect())
    }
}

/// Whether a reward counts as a right answer: 1 or more.
pub fn is_full(reward: f64) -> bool {
    reward >= 1.0
}

/// A model's output for an example, as text.
#[doc(alias = "completion")]
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Attempt<'a> {
    /// The question, with its own answer and tests.
    pub example: &'a Example,
    /// The chain of thought that the model wrote before its answer, if any.
    pub steps: String,
    /// The model's answer.
    pub answer: String,
}

impl<'a> Attempt<'a> {
    /// An answer to `example`.
    pub fn new(example: &'a Example, steps: String, answer: String) -> Self {
        Self { example, steps, answer }
    }
}

/// A custom reward function, which replaces the task's verifier or the comparison with the reference answer.
pub trait Reward: Send + Sync {
    /// One finite number for each attempt, in order. 1 or more counts as right. An error stops the run.
    fn score(&self, attempts: &[Attempt<'_>]) -> Result<Vec<f64>>;
}
