use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, require_within};

use crate::Scoring;

/// How examples are read, split and turned into tokens.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DataConfig {
    /// The file or folder to learn from. Default empty: the data comes from a task.
    pub file: String,
    /// Validation examples. Default empty: they are held out of `file`.
    pub validation_file: String,
    /// Test examples. Default empty: they are held out of `file`.
    pub test_file: String,
    /// The column of the prompt: its name, or its number in a table without a header.
    /// Default empty, as for the next four: the usual names are tried.
    pub prompt_column: String,
    /// The column of the answer.
    pub answer_column: String,
    /// The column of the chain of thought.
    pub steps_column: String,
    /// The column of plain text, for language modelling.
    pub text_column: String,
    /// The column of an image's path.
    pub image_column: String,
    /// The column that a reward program gets as `tests`. Default empty: the one named `tests`.
    pub tests_column: String,
    /// The column of a question's class. Default empty: none is read.
    pub class_column: String,
    /// Whether a row may lack an answer, for training on a reward program alone. Default false.
    pub optional_answers: bool,
    /// How a row names the right one of its choices. Default `auto`.
    pub choice_answers: ChoiceAnswers,
    /// The tokenizer that is trained on a file. Default `bpe`.
    pub tokenizer: TokenizerKind,
    /// The maximum vocabulary size of that tokenizer. Default 2048.
    pub vocabulary: usize,
    /// The number of a task's training problems. Default 0: fresh ones at every step.
    pub train_examples: usize,
    /// The number of a task's validation problems, and the most that are held out of a file. Default 500.
    pub validation_examples: usize,
    /// The same for the test split. Default 1000.
    pub test_examples: usize,
    /// The fraction of a file that is held out for validation, and again for testing. Default 0.05.
    pub held_out: f64,
    /// Whether each training example is changed by one of its task's symmetries. Default false.
    pub augment: bool,
    /// The fraction of training prompts that are replaced by the unconditional prompt, for classifier-free guidance.
    /// Default 0.
    pub blank_prompts: f64,
    /// Plain text is cut into windows of this many tokens, or of the context if less. Default 128.
    pub window: usize,
    /// Each window is cut into a prefix and its continuation at this many random positions. Default 0: it stays whole.
    pub cuts: usize,
    /// Whether the model learns to write its chain of thought before the answer. Default false.
    pub write_steps: bool,
    /// Whether the chain of thought must fit in the context even if it is not written, for a method that reads it.
    /// Default false.
    pub fit_steps: bool,
    /// Whether the chain of thought is reduced to its `<<…>>` calculator annotations, as in GSM8K. Default false.
    pub marked_steps: bool,
    /// What becomes of an example that is longer than the context. Default `refuse`.
    pub too_long: TooLong,
    /// How a prediction is compared with a file's answer. Default `auto`.
    pub scoring: Scoring,
}

/// How a row names the right one of its choices.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ChoiceAnswers {
    /// In any of these ways. An answer that could mean two choices is an error.
    Auto,
    /// By its text.
    Text,
    /// By its letter, from A.
    Letter,
    /// By its index, from 0.
    Index,
}

/// The units that text is cut into.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum TokenizerKind {
    /// Characters.
    Char,
    /// Line ends, and what stands between white space.
    Word,
    /// Byte-level byte-pair encoding, with each digit on its own. It can write any text.
    Bpe,
}

/// What becomes of an example that is longer than the context.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum TooLong {
    /// It is an error.
    Refuse,
    /// It is left out, and counted in a warning.
    Drop,
}

impl Default for DataConfig {
    fn default() -> Self {
        Self {
            file: String::new(),
            validation_file: String::new(),
            test_file: String::new(),
            prompt_column: String::new(),
            answer_column: String::new(),
            steps_column: String::new(),
            text_column: String::new(),
            image_column: String::new(),
            tests_column: String::new(),
            class_column: String::new(),
            optional_answers: false,
            choice_answers: ChoiceAnswers::Auto,
            tokenizer: TokenizerKind::Bpe,
            vocabulary: 2048,
            train_examples: 0,
            validation_examples: 500,
            test_examples: 1000,
            held_out: 0.05,
            augment: false,
            blank_prompts: 0.0,
            window: 128,
            cuts: 0,
            write_steps: false,
            fit_steps: false,
            marked_steps: false,
            too_long: TooLong::Refuse,
            scoring: Scoring::Auto,
        }
    }
}

impl DataConfig {
    /// An example's reasoning steps as a model gets them.
    pub fn steps<'a>(&self, example: &'a Example) -> Vec<&'a str> {
        let steps = example.steps.iter().map(String::as_str);
        let mark = |piece: &'a str| piece.rfind("<<").filter(|_| piece.ends_with(">>")).map(|start| &piece[start..]);
        if self.marked_steps {
            steps.flat_map(|step| step.split_inclusive(">>")).filter_map(mark).collect()
        } else {
            steps.collect()
        }
    }

    pub(crate) fn named_columns(&self) -> impl Iterator<Item = &String> {
        [
            &self.prompt_column,
            &self.answer_column,
            &self.steps_column,
            &self.text_column,
            &self.image_column,
            &self.tests_column,
            &self.class_column,
        ]
        .into_iter()
        .filter(|name| !name.is_empty())
    }

    /// Refuses values that are out of range.
    pub fn check(&self) -> Result<()> {
        require_within!("data.vocabulary", self.vocabulary, 4..=1 << 20);
        tacit_core::require!(
            self.tokenizer != TokenizerKind::Bpe || self.vocabulary >= 259,
            "data.vocabulary is {}; the bpe tokenizer needs at least 259, for every byte",
            self.vocabulary
        );
        require_within!("data.train_examples", self.train_examples, 0..=10_000_000);
        require_within!("data.validation_examples", self.validation_examples, 1..=1_000_000);
        require_within!("data.test_examples", self.test_examples, 1..=1_000_000);
        require_within!("data.held_out", self.held_out, 0.0..=0.4);
        require_within!("data.blank_prompts", self.blank_prompts, 0.0..=1.0);
        require_within!("data.cuts", self.cuts, 0..=1000);
        require_within!("data.window", self.window, 2..=1 << 20);
        Ok(())
    }
}
