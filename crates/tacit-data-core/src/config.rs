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
    /// The column of the prompt: its name, a path such as `question.stem`, or its number in a table without a header.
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
    /// The column of the system prompt. Default empty, as for the next three: the usual names are tried.
    pub system_column: String,
    /// The column of a question's choices, or one column for each choice with commas between them.
    pub choices_column: String,
    /// The column that says whether an answer is good. A row whose answer is not is left out.
    pub label_column: String,
    /// The column of a row's identifier.
    pub id_column: String,
    /// Columns that are read as if they were not there. Default none.
    pub ignore_columns: Vec<String>,
    /// The sheet of a workbook. Default empty: the one that holds examples, or those that are named as splits.
    pub sheet: String,
    /// What a text file is. Default `auto`.
    pub format: TextFormat,
    /// How an answer's working is told from its result. Default `auto`.
    pub worked_answers: WorkedAnswers,
    /// Whether every answer of a conversation is trained on, and not only its last. Default false.
    pub all_turns: bool,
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
    /// The most memory that a run's training rows may take, in MB. Past it they stay on disk, and their tokens in a mapped
    /// file. Default 64.
    pub memory_mb: f64,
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
    /// Whether every chain of thought is left out, so that a cold start learns the answers alone. Default false.
    pub skip_steps: bool,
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
    /// In the one way that suits all of the file's rows. An answer that could mean two choices is an error.
    Auto,
    /// By its text.
    Text,
    /// By its letter, from A.
    Letter,
    /// By its index, from 0.
    Index,
    /// By its number, from 1.
    Number,
}

/// What a text file is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum TextFormat {
    /// Whatever its name and its first lines suggest.
    Auto,
    /// Plain text, for language modelling.
    Text,
    /// A table.
    Table,
}

/// How an answer's working, which becomes its reasoning steps, is told from its result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum WorkedAnswers {
    /// `hashes` or `boxed` if most of the file's answers are so, and otherwise `whole`.
    Auto,
    /// The result follows `####` on the last line, as in GSM8K.
    Hashes,
    /// The result is in the last `\boxed{}`, as in MATH.
    Boxed,
    /// The result follows `</think>`.
    Think,
    /// All of it is the result.
    Whole,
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
    /// Common words are one token each, and all others are spelled byte by byte. Words that all prompts begin with
    /// are one token together. It can write any text.
    Spelled,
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
            system_column: String::new(),
            choices_column: String::new(),
            label_column: String::new(),
            id_column: String::new(),
            ignore_columns: Vec::new(),
            sheet: String::new(),
            format: TextFormat::Auto,
            worked_answers: WorkedAnswers::Auto,
            all_turns: false,
            optional_answers: false,
            choice_answers: ChoiceAnswers::Auto,
            tokenizer: TokenizerKind::Bpe,
            vocabulary: 2048,
            train_examples: 0,
            validation_examples: 500,
            test_examples: 1000,
            held_out: 0.05,
            memory_mb: 64.0,
            augment: false,
            blank_prompts: 0.0,
            window: 128,
            cuts: 0,
            write_steps: false,
            fit_steps: false,
            marked_steps: false,
            skip_steps: false,
            too_long: TooLong::Refuse,
            scoring: Scoring::Auto,
        }
    }
}

impl DataConfig {
    /// An example's reasoning steps as a model gets them.
    pub fn steps<'a>(&self, example: &'a Example) -> Vec<&'a str> {
        if self.skip_steps {
            return Vec::new();
        }
        let steps = example.steps.iter().map(String::as_str);
        let mark = |piece: &'a str| piece.rfind("<<").filter(|_| piece.ends_with(">>")).map(|start| &piece[start..]);
        if self.marked_steps {
            steps.flat_map(|step| step.split_inclusive(">>")).filter_map(mark).collect()
        } else {
            steps.collect()
        }
    }

    pub(crate) fn ignores(&self, key: &str) -> bool {
        self.ignore_columns.iter().any(|name| crate::files::key(name) == key)
    }

    /// Refuses values that are out of range.
    pub fn check(&self) -> Result<()> {
        require_within!("data.vocabulary", self.vocabulary, 4..=1 << 20);
        tacit_core::require!(
            !matches!(self.tokenizer, TokenizerKind::Bpe | TokenizerKind::Spelled) || self.vocabulary >= 259,
            "data.vocabulary is {}; this tokenizer needs at least 259, for every byte",
            self.vocabulary
        );
        tacit_core::require!(
            !(self.skip_steps && self.write_steps),
            "data.skip_steps leaves out the steps that cot and data.write_steps would write; set it to false"
        );
        require_within!("data.train_examples", self.train_examples, 0..=10_000_000);
        require_within!("data.validation_examples", self.validation_examples, 1..=1_000_000);
        require_within!("data.test_examples", self.test_examples, 1..=1_000_000);
        require_within!("data.memory_mb", self.memory_mb, 0.0..=1e9);
        require_within!("data.held_out", self.held_out, 0.0..=0.4);
        require_within!("data.blank_prompts", self.blank_prompts, 0.0..=1.0);
        require_within!("data.cuts", self.cuts, 0..=1000);
        require_within!("data.window", self.window, 2..=1 << 20);
        Ok(())
    }
}
