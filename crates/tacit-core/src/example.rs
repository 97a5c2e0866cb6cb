use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::{Features, Pixels, Result, Streams, Turn, require, require_within};

/// An index into the vocabulary.
pub type Token = usize;

/// One example as text: a prompt with its answer, or plain `text`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Example {
    /// The earlier turns of a conversation.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub history: Vec<Turn>,
    /// The tools that the model may call, as JSON schemas.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tools: Vec<serde_json::Value>,
    /// The question. Empty if the history ends with something else to answer, such as a tool's result.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub prompt: String,
    /// The image that the question is about: a file's path, or a `data:` URL.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub image: String,
    /// Further images, after that one.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub more_images: Vec<String>,
    /// For each image, the user's turn that it came with, from 0. Empty if all came with the first.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub image_turns: Vec<usize>,
    /// An image held in memory, in place of `image`.
    #[serde(skip)]
    pub pixels: Option<Arc<Pixels>>,
    /// The options of a multiple-choice question. The prompt lists them, and the answer is a letter.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub choices: Vec<String>,
    /// The chain of thought, one reasoning step per item. May be empty.
    #[doc(alias("chain of thought", "rationale"))]
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub steps: Vec<String>,
    /// The answer. Empty where it is not known.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub answer: String,
    /// Further answers that count as right. They are not trained on.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub other_answers: Vec<String>,
    /// The calls that are part of the answer, as in [`Turn::tool_calls`].
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tool_calls: Vec<serde_json::Value>,
    /// Whatever a [`Reward`](crate::Reward) needs to judge an answer by, such as unit tests. No model reads it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tests: Option<serde_json::Value>,
    /// Its class label, for class-conditional generation.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub class: String,
    /// Its identifier in the source data, if it has one.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub id: String,
    /// The index of the puzzle (the rule) that it belongs to, for a model that learns one embedding per puzzle.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub puzzle: Option<usize>,
    /// Plain text for language modelling, in place of all the above.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub text: String,
}

impl Example {
    /// A prompt and its answer.
    pub fn new(prompt: impl Into<String>, answer: impl Into<String>) -> Self {
        Self { prompt: prompt.into(), answer: answer.into(), ..Self::default() }
    }

    /// An example of plain text, for language modelling.
    pub fn from_text(text: impl Into<String>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    /// Adds a chain of thought.
    pub fn with_steps(self, steps: Vec<String>) -> Self {
        Self { steps, ..self }
    }

    /// Whether the question is about an image.
    pub fn has_image(&self) -> bool {
        self.pixels.is_some() || !self.image.is_empty()
    }

    /// How many images the question is about.
    pub fn image_count(&self) -> usize {
        usize::from(self.has_image()) + self.more_images.len()
    }

    /// How many of them the first `turns` of the user's turns have. The last turn has all that are left.
    pub fn images_within(&self, turns: usize) -> usize {
        let asked =
            self.history.iter().filter(|turn| turn.role == "user").count() + usize::from(!self.prompt.is_empty());
        let turn_of = |image| self.image_turns.get(image).map_or(0, |&turn: &usize| turn.min(asked.saturating_sub(1)));
        (0..self.image_count()).filter(|&image| turn_of(image) < turns).count()
    }

    /// The path or URL of each image that has one.
    pub fn image_sources(&mut self) -> impl Iterator<Item = &mut String> {
        std::iter::once(&mut self.image).filter(|source| !source.is_empty()).chain(&mut self.more_images)
    }

    /// Whether this is plain text rather than a question.
    pub fn is_text(&self) -> bool {
        !self.text.is_empty()
    }
}

/// What a model needs to know of its tokenizer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Vocabulary {
    /// The number of tokens.
    pub size: usize,
    /// The end-of-sequence token, which ends an answer.
    #[doc(alias = "eos")]
    pub end: Token,
    /// The token that ends a prompt, and separates a chain of thought from its answer.
    pub separator: Token,
}

impl Vocabulary {
    /// A vocabulary of `size` tokens.
    pub fn new(size: usize, end: Token, separator: Token) -> Self {
        Self { size, end, separator }
    }
}

/// The input of generation. It never holds the answer.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Prompt {
    /// At least one token.
    pub tokens: Vec<Token>,
    /// Its images, whose embeddings come before the tokens unless they are [framed](Features::framed).
    pub image: Option<Features>,
    /// For each framed image, in rising order, the index of the token that it stands before.
    pub image_places: Vec<usize>,
    /// See [`Example::puzzle`].
    pub puzzle: Option<usize>,
    /// See [`Example::class`]. Empty for none.
    pub class: String,
    /// Numbers the copies of one prompt, so that each is sampled with a different seed.
    pub copy: u64,
}

impl Prompt {
    /// A prompt of these tokens.
    pub fn new(tokens: Vec<Token>) -> Self {
        Self { tokens, image: None, image_places: Vec::new(), puzzle: None, class: String::new(), copy: 0 }
    }

    /// Its length in positions: the image's embeddings and the tokens.
    pub fn length(&self) -> usize {
        self.image.as_ref().map_or(0, Features::length) + self.tokens.len()
    }

    /// The unconditional prompt for classifier-free guidance: every token but a separator becomes the end token.
    #[doc(alias = "unconditional")]
    pub fn blanked(&self, vocabulary: Vocabulary) -> Self {
        let blank = |&token: &Token| if token == vocabulary.separator { token } else { vocabulary.end };
        Self { tokens: self.tokens.iter().map(blank).collect(), ..self.clone() }
    }

    /// Clones the prompts, giving equal ones different [`Self::copy`] numbers.
    pub fn numbered(prompts: &[Self]) -> Vec<Self> {
        let mut seen = HashMap::new();
        let number = |prompt: &Self| Self {
            copy: *seen.entry(prompt.clone()).and_modify(|copy| *copy += 1).or_insert(prompt.copy),
            ..prompt.clone()
        };
        prompts.iter().map(number).collect()
    }

    /// Derives this prompt's random generator from `streams`. It does not depend on the rest of the batch.
    pub fn streams(&self, streams: Streams) -> Streams {
        let contents = self.image.iter().map(Features::key).chain(self.tokens.iter().map(|&token| token as u64));
        contents.chain(self.puzzle.map(|puzzle| puzzle as u64)).fold(streams.at(self.copy), Streams::at)
    }
}

/// One tokenized example. For plain text, the first token is the prompt and the rest is the answer.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Sequence {
    /// The input tokens, which have no loss.
    pub prompt: Prompt,
    /// The chain of thought, one reasoning step per item.
    #[doc(alias = "chain of thought")]
    pub steps: Vec<Vec<Token>>,
    /// The target tokens, with the end token if the answer has one.
    #[doc(alias = "labels")]
    pub answer: Vec<Token>,
    /// A [`TextEncoder`](crate::TextEncoder)'s embeddings of the answer.
    pub features: Option<Features>,
    /// The example that was tokenized, for a verifier.
    pub source: Option<Arc<Example>>,
}

impl Sequence {
    /// A prompt and its answer.
    pub fn new(prompt: Vec<Token>, answer: Vec<Token>) -> Self {
        Self { prompt: Prompt::new(prompt), steps: Vec::new(), answer, features: None, source: None }
    }

    /// The prompts of a batch.
    pub fn prompts(batch: &[Self]) -> Vec<Prompt> {
        batch.iter().map(|sequence| sequence.prompt.clone()).collect()
    }

    /// Moves the chain of thought into the answer, which becomes the steps, `separator`, and the old answer.
    pub fn with_steps_written(mut self, separator: Token) -> Self {
        if !self.steps.is_empty() {
            self.answer = self.steps.drain(..).flatten().chain([separator]).chain(self.answer).collect();
        }
        self
    }
}

impl AsRef<Prompt> for Prompt {
    fn as_ref(&self) -> &Prompt {
        self
    }
}

impl AsRef<Prompt> for Sequence {
    fn as_ref(&self) -> &Prompt {
        &self.prompt
    }
}

/// What a model generated after a prompt.
#[doc(alias = "completion")]
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Prediction {
    /// The continuation, without the end token.
    pub tokens: Vec<Token>,
}

impl Prediction {
    /// A continuation of these tokens.
    pub fn new(tokens: Vec<Token>) -> Self {
        Self { tokens }
    }

    /// Splits the tokens at the last `separator` into chain of thought and answer.
    pub fn steps_and_answer(&self, separator: Token) -> (&[Token], &[Token]) {
        match self.tokens.iter().rposition(|&token| token == separator) {
            Some(at) => (&self.tokens[..at], &self.tokens[at + 1..]),
            None => (&[], &self.tokens),
        }
    }
}

/// How tokens are chosen in generation.
#[doc(alias("GenerationConfig", "sampling"))]
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Decoding {
    /// The most tokens to generate. Generation also stops where the context is full.
    #[doc(alias = "max_new_tokens")]
    pub max_tokens: usize,
    /// The sampling temperature; 0 is greedy.
    pub temperature: f64,
    /// Samples among this many likeliest tokens; 0 is all.
    pub top_k: usize,
    /// Nucleus sampling: samples among the fewest likeliest tokens that have this much probability.
    pub top_p: f64,
    /// Divides the logit of a token that the prompt or the continuation holds, or multiplies it if negative; 1 is none.
    pub repetition_penalty: f64,
    /// The scale of classifier-free guidance, away from [`Prompt::blanked`]; 1 is none.
    pub guidance: f64,
    /// Seeds the sampling.
    pub seed: u64,
    /// Whether the end token stops a row.
    pub stop_at_end: bool,
}

impl Decoding {
    /// Greedy decoding, until the end token or `max_tokens`.
    pub fn greedy(max_tokens: usize) -> Self {
        Self {
            max_tokens,
            temperature: 0.0,
            top_k: 0,
            top_p: 1.0,
            repetition_penalty: 1.0,
            guidance: 1.0,
            seed: 0,
            stop_at_end: true,
        }
    }

    /// Refuses values that are out of range.
    pub fn check(&self) -> Result<()> {
        require_within!("temperature", self.temperature, 0.0..=1000.0);
        require!(self.top_p > 0.0 && self.top_p <= 1.0, "top_p is {}; use more than 0 and at most 1", self.top_p);
        require_within!("repetition_penalty", self.repetition_penalty, 1.0..=100.0);
        require_within!("guidance", self.guidance, 0.0..=100.0);
        Ok(())
    }

    /// Like [`Self::check`], for a method that does not support classifier-free guidance.
    pub fn check_unguided(&self) -> Result<()> {
        require!(self.guidance == 1.0, "this method has no classifier-free guidance; leave eval.guidance at 1");
        self.check()
    }
}
