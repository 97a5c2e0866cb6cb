//! What is asked of a model, and what it answers.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Serialize;
use tacit_core::{Error, Result, Turn, require};

/// What to generate from. A `&str` is one too. A setting that is `None` comes from the recipe's `eval`.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Query {
    /// The question, or the text to continue.
    pub text: String,
    /// The image that it is about: a PNG, JPEG or WebP file, or a `data:` URL.
    pub image: Option<PathBuf>,
    /// Further images, after that one.
    pub more_images: Vec<PathBuf>,
    /// For each image, the user's turn that it came with, from 0. Empty if all came with the first.
    pub image_turns: Vec<usize>,
    /// Whether to read the hidden reasoning as words too, which not every method can.
    pub thought: bool,
    /// The system prompt and the earlier turns of a conversation.
    pub history: Vec<Turn>,
    /// The most tokens to write.
    pub max_tokens: Option<usize>,
    /// 0 is greedy.
    pub temperature: Option<f64>,
    /// Samples among this many likeliest tokens; 0 is all.
    pub top_k: Option<usize>,
    /// Samples among the likeliest tokens that have this much probability.
    pub top_p: Option<f64>,
    /// Seeds the sampling, and any noise in the thinking.
    pub seed: Option<u64>,
    /// The answer ends before the first of these texts.
    pub stop: Vec<String>,
    /// Amounts of thinking, by the names of [`Run::budgets`](crate::Run::budgets).
    pub budgets: BTreeMap<String, usize>,
}

impl<T: AsRef<str>> From<T> for Query {
    fn from(text: T) -> Self {
        Self { text: text.as_ref().into(), ..Self::default() }
    }
}

impl Query {
    /// A question about an image.
    pub fn about(image: impl AsRef<Path>, text: &str) -> Self {
        Self { image: Some(image.as_ref().into()), ..Self::from(text) }
    }

    /// Asks for the next turn of a conversation, which must end with a user's turn or a tool's.
    pub fn chat(mut turns: Vec<Turn>) -> Result<Self> {
        let last = turns.last().ok_or_else(|| Error::Input("there is no message; give at least one".into()))?;
        require!(
            !["assistant", "system"].contains(&last.role.as_str()),
            "the last message is the {}'s, so there is nothing to answer; end with one of the user's",
            last.role
        );
        let question = turns.pop_if(|turn| turn.role == "user" && turn.name.is_empty()).unwrap_or_default();
        Ok(Self { history: turns, ..Self::from(question.content) })
    }
}

/// Why an answer ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum FinishReason {
    /// The model ended it, or it reached a stop text, or the caller stopped it.
    Stop,
    /// It was cut at the most tokens, or where the context is full.
    Length,
}

/// An answer. It serialises to what `tacit generate --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Generation {
    /// All that the model wrote.
    pub text: String,
    /// How many tokens that is.
    pub tokens: usize,
    /// Why it ended.
    pub finish_reason: FinishReason,
    /// For a task whose answers are boards, whether this one solves the puzzle.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub valid: Option<bool>,
    /// For such a task, the written steps and then the board, drawn as text.
    #[serde(skip)]
    pub board: Option<String>,
    /// The hidden reasoning as words, if the query asked for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub thought: Option<Vec<String>>,
    /// What a person should be told, such as that some of the prompt's symbols are unknown.
    #[serde(skip)]
    pub warnings: Vec<String>,
}
