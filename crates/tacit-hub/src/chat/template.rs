//! Renders a conversation to text.

use std::fmt::Write;

use chrono::{NaiveDate, NaiveTime};
use minijinja::{Environment, ErrorKind};
use serde_json::{Map, Value, json};
use tacit_core::{Error, Result, Turn};

use super::options::TokenizerOptions;
use super::python;
use crate::codec::{FENCE, GAP};

/// Instructions that a chat template may run. It is someone else's program.
const FUEL: u64 = 1_000_000;

/// The template in a file of its own, or else the one in the tokenizer's settings.
pub fn source<'a>(file: Option<&'a String>, settings: &'a Value) -> Option<&'a str> {
    let listed = settings["chat_template"].as_array().into_iter().flatten().find(|entry| entry["name"] == "default");
    file.map(String::as_str)
        .or(settings["chat_template"].as_str())
        .or(listed.and_then(|entry| entry["template"].as_str()))
}

fn strftime(day: NaiveDate, format: &str) -> Option<String> {
    let mut text = String::new();
    write!(text, "{}", day.and_time(NaiveTime::MIN).format(format)).ok().map(|()| text)
}

/// A template that gives the same text without being told the variables and the date.
pub fn with_options_written(source: &str, options: &TokenizerOptions) -> Result<String> {
    let default = |(name, value)| format!("{{% set {name} = {name} | default({}) %}}", python::literal(value));
    let mut written: String = options.variables.iter().map(default).collect();
    // The tag before it would swallow a line end at the template's start.
    if !written.is_empty() && source.starts_with('\n') {
        written.push('\n');
    }
    let Some(day) = options.day()? else { return Ok(written + source) };
    let mut pieces = source.split("strftime_now(");
    written += pieces.next().unwrap_or_default();
    for piece in pieces {
        let fixed = piece.split_once(')').and_then(|(argument, rest)| {
            let format = argument.trim().strip_prefix(['"', '\''])?.strip_suffix(['"', '\''])?;
            Some(python::literal(&strftime(day, format)?.into()) + rest)
        });
        written += &fixed.unwrap_or_else(|| format!("strftime_now({piece}"));
    }
    Ok(written)
}

pub struct Template {
    environment: Environment<'static>,
    /// What every rendering is given besides the conversation.
    variables: Map<String, Value>,
    /// Whether a message's content is a list of parts, as a vision-language model's template takes it.
    takes_parts: bool,
}

/// Stands at the start of a turn for each of its images. No text that is fenced starts so.
pub const IMAGE_MARK: [char; 2] = [FENCE, GAP];

impl Template {
    /// `tokens` names special tokens, such as `bos_token`. Without `options`, it renders as it did for format 1's runs.
    pub fn new(source: &str, tokens: Map<String, Value>, options: Option<&TokenizerOptions>) -> Result<Self> {
        let mut environment = Environment::new();
        environment.set_trim_blocks(true);
        environment.set_lstrip_blocks(true);
        environment.set_fuel(Some(FUEL));
        environment.set_unknown_method_callback(minijinja_contrib::pycompat::unknown_method_callback);
        environment.add_function("raise_exception", |message: String| Err::<(), _>(invalid(message)));
        let mut variables = tokens;
        if let Some(options) = options {
            python::install(&mut environment);
            variables.extend([("tools".into(), Value::Null), ("documents".into(), Value::Null)]);
            variables.extend(options.variables.clone());
            if let Some(day) = options.day()? {
                let today = move |format: &str| {
                    strftime(day, format).ok_or_else(|| invalid(format!("{format} is no date format")))
                };
                environment.add_function("strftime_now", today);
            }
        }
        // This tag only marks the assistant's text for transformers' own trainers.
        let unmarked = ["{% ", "{%- "].iter().fold(source.to_owned(), |source, open| {
            source
                .replace(&format!("{open}generation "), &format!("{open}if true "))
                .replace(&format!("{open}endgeneration "), &format!("{open}endif "))
        });
        environment.add_template_owned("chat", unmarked).map_err(failed)?;
        for name in options.iter().flat_map(|options| options.variables.keys()).filter(|name| !source.contains(*name)) {
            log::warn!("the chat template has no variable {name}, so setting it changes nothing");
        }
        Ok(Self { environment, variables, takes_parts: false })
    }

    pub fn taking_parts(self, takes_parts: bool) -> Self {
        Self { takes_parts, ..self }
    }

    pub fn render(&self, turns: &[Turn], tools: &[Value], add_generation_prompt: bool) -> Result<String> {
        let mut context = self.variables.clone();
        context.insert("messages".into(), turns.iter().map(|turn| message(turn, self.takes_parts)).collect());
        context.insert("add_generation_prompt".into(), add_generation_prompt.into());
        context.extend((!tools.is_empty()).then(|| ("tools".into(), tools.into())));
        self.environment.get_template("chat").and_then(|template| template.render(context)).map_err(failed)
    }
}

fn message(turn: &Turn, in_parts: bool) -> Value {
    let mut message = json!(turn);
    if in_parts {
        let mark = String::from_iter(IMAGE_MARK);
        let text = turn.content.trim_start_matches(&mark);
        let images = std::iter::repeat_n(json!({"type": "image"}), (turn.content.len() - text.len()) / mark.len());
        message["content"] = images.chain([json!({"type": "text", "text": text})]).collect();
    }
    // Templates differ in what they call it.
    for name in ["reasoning", "thinking"].into_iter().filter(|_| !turn.reasoning.is_empty()) {
        message[name] = turn.reasoning.as_str().into();
    }
    message
}

fn invalid(message: String) -> minijinja::Error {
    minijinja::Error::new(ErrorKind::InvalidOperation, message)
}

fn failed(cause: minijinja::Error) -> Error {
    Error::Input(format!(
        "the chat template failed ({cause}); change the messages, or set pretrained.chat_template = false"
    ))
}
