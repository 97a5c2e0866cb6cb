//! Text to tokens and back, where a user's text must not become a special token.

use std::sync::Once;

use serde_json::Value;
use tacit_core::{Error, Result, Token, Turn};

use crate::chat::options::TokenizerOptions;
use crate::chat::spans::THINK;

/// Unicode's non-characters, which text is not meant to hold. They escape text that spells a special token.
pub const FENCE: char = '\u{fdd0}';
pub const GAP: char = '\u{fdd1}';

pub struct Codec {
    /// Encodes the names of special tokens as ordinary text.
    plain: tokenizers::Tokenizer,
    /// Encodes them as those tokens.
    full: tokenizers::Tokenizer,
    /// The special tokens, but for the tags of a think block, which a user's text may hold.
    pub control_names: Vec<String>,
    /// False keeps the tokens that format 1's runs were trained on.
    is_exact: bool,
    reads_special_tokens: bool,
    warning: Once,
}

fn encode(tokenizer: &tokenizers::Tokenizer, text: &str, with_start: bool) -> Result<Vec<Token>> {
    let encoding = tokenizer
        .encode_fast(text, with_start)
        .map_err(|cause| Error::Input(format!("the tokenizer refused this text: {cause}")))?;
    Ok(encoding.get_ids().iter().map(|&id| id as Token).collect())
}

/// Encodes text that continues other text. Some tokenizers put a space before text that stands alone.
fn continuation(tokenizer: &tokenizers::Tokenizer, text: &str) -> Result<Vec<Token>> {
    let line = encode(tokenizer, "\n", false)?;
    let both = encode(tokenizer, &format!("\n{text}"), false)?;
    both.strip_prefix(&line[..]).map_or_else(|| encode(tokenizer, text, false), |rest| Ok(rest.to_vec()))
}

impl Codec {
    pub fn new(json: &str, options: Option<&TokenizerOptions>) -> Result<Self> {
        let damaged = |cause| Error::Input(format!("tokenizer.json is damaged ({cause}); fetch it again"));
        let mut full = tokenizers::Tokenizer::from_bytes(json).map_err(damaged)?;
        full.with_padding(None).with_truncation(None).map_err(damaged)?;
        let mut plain = full.clone();
        plain.set_encode_special_tokens(true);
        let is_exact = options.is_some();
        let special =
            full.get_added_tokens_decoder().into_values().filter(|token| token.special).map(|token| token.content);
        let control_names = special.filter(|name| !is_exact || !THINK.contains(&name.as_str())).collect();
        let reads_special_tokens = options.is_some_and(|options| options.special_tokens);
        Ok(Self { plain, full, control_names, is_exact, reads_special_tokens, warning: Once::new() })
    }

    pub fn id(&self, name: &str) -> Option<Token> {
        self.full.token_to_id(name).map(|id| id as Token)
    }

    pub fn name(&self, token: Token) -> String {
        self.full.id_to_token(token as u32).unwrap_or_default()
    }

    pub fn largest_token(&self) -> Token {
        self.full.get_vocab(true).into_values().max().unwrap_or(0) as Token
    }

    /// Encodes a user's text as the start of a document.
    pub fn document(&self, text: &str) -> Result<Vec<Token>> {
        let mut tokens = encode(self.for_text(text), text, true)?;
        // Text that a template has rendered brings its own start token.
        if let [first, second, ..] = tokens[..]
            && self.reads_special_tokens
            && first == second
            && encode(&self.full, "", true)?.first() == Some(&first)
        {
            tokens.remove(0);
        }
        Ok(tokens)
    }

    /// Encodes a user's text that continues other text.
    pub fn continuation(&self, text: &str) -> Result<Vec<Token>> {
        continuation(self.for_text(text), text)
    }

    /// The text of all but the control tokens.
    pub fn decode(&self, tokens: &[Token]) -> String {
        let added = self.full.get_added_vocabulary().get_added_tokens_decoder();
        let is_text = |id: &u32| added.get(id).is_none_or(|token| !self.control_names.contains(&token.content));
        let ids: Vec<_> = tokens.iter().map(|&token| token as u32).filter(is_text).collect();
        self.plain.decode(&ids, false).unwrap_or_default()
    }

    /// The tokenizer for a user's text.
    fn for_text(&self, text: &str) -> &tokenizers::Tokenizer {
        if self.reads_special_tokens {
            return &self.full;
        } else if self.is_exact
            && !self.warning.is_completed()
            && let Some(name) = self.control_names.iter().find(|name| text.contains(*name))
        {
            let fix = "set pretrained.special_tokens=true to read such names as the tokens";
            self.warning.call_once(|| log::warn!("a text has {name}, which is spelled out as ordinary text; {fix}"));
        }
        &self.plain
    }

    /// A user's text, in which a template's output will not be taken for a special token.
    fn fenced(&self, text: &str) -> String {
        let text = text.replace([FENCE, GAP], "\u{fffd}");
        if std::ptr::eq(self.for_text(&text), &self.full) {
            return text;
        }
        // The gaps keep one name from being found again inside another.
        let apart = |name: &str| name.chars().flat_map(|character| [character, GAP]).collect::<String>();
        let fence = |text: String, name: &String| {
            if text.contains(name) { text.replace(name, &format!("{FENCE}{}{FENCE}", apart(name))) } else { text }
        };
        self.control_names.iter().fold(text, fence)
    }

    pub fn fenced_json(&self, value: &Value) -> Value {
        match value {
            Value::String(text) => self.fenced(text).into(),
            Value::Array(items) => items.iter().map(|item| self.fenced_json(item)).collect(),
            Value::Object(fields) => {
                fields.iter().map(|(key, value)| (self.fenced(key), self.fenced_json(value))).collect()
            }
            other => other.clone(),
        }
    }

    pub fn fenced_turn(&self, mut turn: Turn) -> Turn {
        for text in [&mut turn.role, &mut turn.content, &mut turn.reasoning, &mut turn.tool_call_id, &mut turn.name] {
            *text = self.fenced(text);
        }
        turn.tool_calls = turn.tool_calls.iter().map(|call| self.fenced_json(call)).collect();
        turn
    }

    /// Encodes a template's output. `is_start` says that no text comes before it.
    pub fn encode_rendered(&self, rendered: &str, is_start: bool) -> Result<Vec<Token>> {
        let mut tokens = Vec::new();
        for (index, part) in rendered.split(FENCE).enumerate() {
            tokens.extend(if index % 2 == 1 {
                continuation(&self.plain, &part.replace(GAP, ""))?
            } else if (index == 0 && is_start) || !self.is_exact {
                encode(&self.full, part, false)?
            } else {
                continuation(&self.full, part)?
            });
        }
        Ok(tokens)
    }
}
