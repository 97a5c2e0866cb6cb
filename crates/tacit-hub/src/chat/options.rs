use chrono::NaiveDate;
use serde_json::{Map, Value};
use tacit_core::{Error, Result, require};

/// How a pretrained model's tokenizer reads text and applies its chat template.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct TokenizerOptions {
    /// Whether prompts go through the chat template, if there is one.
    pub chat_template: bool,
    /// The template's variables, such as `enable_thinking`.
    pub variables: Map<String, Value>,
    /// The day that the template takes for today, as `2025-01-31`. Empty leaves `strftime_now` undefined.
    pub date: String,
    /// Whether text that spells a special token becomes that token, as it does in `transformers`.
    pub special_tokens: bool,
    /// The token that ends an answer. Empty is the one that the template ends a turn with, or else the model's own.
    pub end_token: String,
    /// Whether the output layer stays frozen. It then cannot learn an end-of-turn token that the model never wrote.
    pub frozen_head: bool,
}

/// What a chat itself gives its template.
const RESERVED: [&str; 3] = ["messages", "tools", "add_generation_prompt"];

impl TokenizerOptions {
    pub(crate) fn day(&self) -> Result<Option<NaiveDate>> {
        let malformed = |_| Error::Input(format!("pretrained.date is {:?}; write it as 2025-01-31", self.date));
        (!self.date.is_empty()).then(|| self.date.parse().map_err(malformed)).transpose()
    }

    pub(crate) fn check(&self) -> Result<()> {
        for name in self.variables.keys() {
            let is_name = name.starts_with(|first: char| first.is_ascii_alphabetic())
                && name.chars().all(|symbol| symbol.is_ascii_alphanumeric() || symbol == '_');
            require!(
                is_name && !RESERVED.contains(&name.as_str()),
                "pretrained.template_variables.{name} cannot be set; use a variable such as enable_thinking"
            );
        }
        self.day().map(drop)
    }
}
