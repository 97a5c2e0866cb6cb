use std::collections::BTreeMap;

use minijinja::{Environment, ErrorKind, context};
use serde_json::Value;
use tacit_core::{Error, Example, Prompt, Result, Token, Tokenizer, Turn, Vocabulary, require};

use crate::source::parse;

/// Instructions that a chat template may run. It is someone else's program.
const TEMPLATE_FUEL: u64 = 1_000_000;
/// Unicode's non-characters, which text is not meant to hold. They escape text that spells a special token.
const FENCE: char = '\u{fdd0}';
const GAP: char = '\u{fdd1}';

/// A pretrained model's own tokenizer.
///
/// Without a chat template a prompt is its text alone, as `transformers` would encode it, and the
/// answer follows after a space.
pub struct PretrainedTokenizer {
    /// Encodes the names of special tokens as ordinary text.
    plain: tokenizers::Tokenizer,
    chat: Option<Chat>,
    vocabulary: Vocabulary,
}

struct Chat {
    /// Encodes the names of special tokens as those tokens.
    tokenizer: tokenizers::Tokenizer,
    template: Environment<'static>,
    control_names: Vec<String>,
}

fn encode(tokenizer: &tokenizers::Tokenizer, text: &str, with_start: bool) -> Result<Vec<Token>> {
    let encoding = tokenizer
        .encode_fast(text, with_start)
        .map_err(|cause| Error::Input(format!("the tokenizer refused this text: {cause}")))?;
    Ok(encoding.get_ids().iter().map(|&id| id as Token).collect())
}

/// The template in a file of its own, or else the one in the tokenizer's settings.
pub fn chat_template<'a>(file: Option<&'a String>, settings: &'a Value) -> Option<&'a str> {
    let listed = settings["chat_template"].as_array().into_iter().flatten().find(|entry| entry["name"] == "default");
    file.map(String::as_str)
        .or(settings["chat_template"].as_str())
        .or(listed.and_then(|entry| entry["template"].as_str()))
}

impl PretrainedTokenizer {
    pub(crate) fn new(files: &BTreeMap<&str, String>, size: usize, chat: bool) -> Result<Self> {
        let json = |name: &str| files.get(name).map_or(Ok(Value::Null), |text| parse(name, text));
        let settings = json("tokenizer_config.json")?;
        let names = json("special_tokens_map.json")?;
        let model = json("config.json")?;
        let damaged = |cause| Error::Input(format!("tokenizer.json is damaged ({cause}); fetch it again"));
        let mut plain = tokenizers::Tokenizer::from_bytes(&files["tokenizer.json"]).map_err(damaged)?;
        plain.with_padding(None).with_truncation(None).map_err(damaged)?;

        let named = |key: &str| {
            [&settings[key], &settings[key]["content"], &names[key], &names[key]["content"]]
                .into_iter()
                .find_map(Value::as_str)
        };
        let template = chat_template(files.get("chat_template.jinja"), &settings).filter(|_| chat);
        let chat = template.map(|template| Chat::new(plain.clone(), template, named)).transpose()?;
        plain.set_encode_special_tokens(true);

        let of_config = model["eos_token_id"].as_u64().or(model["eos_token_id"][0].as_u64()).map(|id| id as Token);
        let end = chat
            .as_ref()
            .and_then(Chat::end_of_turn)
            .or(named("eos_token").and_then(|name| Some(plain.token_to_id(name)? as Token)))
            .or(of_config);
        let end = end.ok_or_else(|| {
            Error::Input("the model names no end token; set eos_token in tokenizer_config.json".into())
        })?;
        let separator =
            ["####", "##", "#"].iter().find_map(|text| plain.token_to_id(text)).map_or(end, |id| id as Token);
        let largest = plain.get_vocab(true).into_values().max().unwrap_or(0) as usize;
        require!(
            largest < size,
            "tokenizer.json has a token {largest}, and the model only {size}; the two do not belong together"
        );
        Ok(Self { plain, chat, vocabulary: Vocabulary::new(size, end, separator) })
    }

    /// Encodes text that continues other text. Some tokenizers put a space before text that stands alone.
    fn continuation(&self, text: &str) -> Result<Vec<Token>> {
        let line = encode(&self.plain, "\n", false)?;
        let both = encode(&self.plain, &format!("\n{text}"), false)?;
        both.strip_prefix(&line[..]).map_or_else(|| encode(&self.plain, text, false), |rest| Ok(rest.to_vec()))
    }
}

impl Chat {
    fn new<'a>(
        tokenizer: tokenizers::Tokenizer,
        source: &str,
        named: impl Fn(&str) -> Option<&'a str>,
    ) -> Result<Self> {
        let mut template = Environment::new();
        template.set_trim_blocks(true);
        template.set_lstrip_blocks(true);
        template.set_fuel(Some(TEMPLATE_FUEL));
        template.set_unknown_method_callback(minijinja_contrib::pycompat::unknown_method_callback);
        template.add_function("raise_exception", |message: String| {
            Err::<(), _>(minijinja::Error::new(ErrorKind::InvalidOperation, message))
        });
        for key in ["bos_token", "eos_token", "pad_token", "unk_token"] {
            template.add_global(key, named(key).unwrap_or_default());
        }
        // This tag only marks the assistant's text for transformers' own trainers.
        let unmarked = ["{% ", "{%- "].iter().fold(source.to_owned(), |source, open| {
            source
                .replace(&format!("{open}generation "), &format!("{open}if true "))
                .replace(&format!("{open}endgeneration "), &format!("{open}endif "))
        });
        template.add_template_owned("chat", unmarked).map_err(template_error)?;
        let control = tokenizer.get_added_tokens_decoder().into_values().filter(|token| token.special);
        Ok(Self { control_names: control.map(|token| token.content).collect(), tokenizer, template })
    }

    fn render(&self, turns: &[Turn], add_generation_prompt: bool) -> Result<String> {
        let template = self.template.get_template("chat").map_err(template_error)?;
        template.render(context! { messages => turns, add_generation_prompt }).map_err(template_error)
    }

    /// The special token that the template puts after an answer, which need not be the model's end token.
    fn end_of_turn(&self) -> Option<Token> {
        let rendered = self.render(&[Turn::new("user", "?"), Turn::new("assistant", FENCE)], false).ok()?;
        let after = rendered.rsplit_once(FENCE)?.1.trim_start();
        let name = self.control_names.iter().filter(|name| after.starts_with(*name)).max_by_key(|name| name.len())?;
        Some(self.tokenizer.token_to_id(name)? as Token)
    }
}

fn template_error(cause: minijinja::Error) -> Error {
    Error::Input(format!(
        "the chat template failed ({cause}); change the messages, or set pretrained.chat_template = false"
    ))
}

impl Tokenizer for PretrainedTokenizer {
    fn vocabulary(&self) -> Vocabulary {
        self.vocabulary
    }

    fn first_spare_token(&self) -> Token {
        self.plain.get_vocab(true).into_values().max().map_or(0, |largest| largest as Token + 1)
    }

    fn text(&self, text: &str) -> Result<Vec<Token>> {
        encode(&self.plain, text, true)
    }

    fn prompt(&self, example: &Example) -> Result<Prompt> {
        let Some(chat) = &self.chat else { return self.text(&example.plain_prompt()).map(Prompt::new) };
        let fenced = |text: &str| {
            chat.control_names.iter().fold(text.replace([FENCE, GAP], "\u{fffd}"), |text, name| {
                // The gaps keep one name from being found again inside another.
                text.replace(
                    name,
                    &format!(
                        "{FENCE}{}{FENCE}",
                        name.chars().flat_map(|character| [character, GAP]).collect::<String>()
                    ),
                )
            })
        };
        let turns = example.history.iter().map(|turn| Turn::new(fenced(&turn.role), fenced(&turn.content)));
        let rendered =
            chat.render(&turns.chain([Turn::new("user", fenced(&example.prompt))]).collect::<Vec<_>>(), true)?;
        let mut tokens = Vec::new();
        for (index, part) in rendered.split(FENCE).enumerate() {
            tokens.extend(if index % 2 == 0 {
                encode(&chat.tokenizer, part, false)?
            } else {
                self.continuation(&part.replace(GAP, ""))?
            });
        }
        Ok(Prompt::new(tokens))
    }

    fn step(&self, step: &str) -> Result<Vec<Token>> {
        self.answer(&format!("{step}\n"))
    }

    fn answer(&self, answer: &str) -> Result<Vec<Token>> {
        self.continuation(&format!("{}{answer}", if self.chat.is_some() { "" } else { " " }))
    }

    fn decode(&self, tokens: &[Token]) -> String {
        self.plain.decode(&tokens.iter().map(|&token| token as u32).collect::<Vec<_>>(), true).unwrap_or_default()
    }
}
