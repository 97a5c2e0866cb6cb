//! A tokenizer that tacit has trained, as the nearest of those that llama.cpp has built in.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use tacit_core::{Result, Token, Vocabulary};
use tokenizers::normalizers::ByteLevel;
use tokenizers::{NormalizedString, Normalizer};

use super::file::{Field, Metadata};
use crate::source::parse;

/// llama.cpp's types of token. One that is `WHOLE` is matched and printed as it stands.
const NORMAL: i32 = 1;
const UNKNOWN: i32 = 2;
const CONTROL: i32 = 3;
const WHOLE: i32 = 4;
/// A trained tokenizer starts with the end, the separator and this.
const UNKNOWN_TOKEN: Token = 2;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Bpe,
    Spelled,
    Char,
    Word,
}

/// `file` is an exported `tokenizer.json`. `suffix` follows each prompt, and may have one token that is new.
pub fn describe(file: &str, vocabulary: Vocabulary, suffix: &[Token], new_name: &str) -> Result<Metadata> {
    let file = parse("tokenizer.json", file)?;
    let model = &file["model"];
    let kind = match model["type"] == "BPE" {
        true if model["ignore_merges"] == true => Kind::Spelled,
        true => Kind::Bpe,
        false if file["decoder"].is_null() => Kind::Word,
        false => Kind::Char,
    };
    let mut tokens = vec![new_name.to_owned(); vocabulary.size];
    let mut types = vec![CONTROL; vocabulary.size];
    let mut merges = BTreeSet::new();
    let added: Vec<_> = file["added_tokens"].as_array().into_iter().flatten().map(|token| &token["id"]).collect();
    for (name, id) in model["vocab"].as_object().into_iter().flatten() {
        let token = id.as_u64().unwrap_or_default() as Token;
        (tokens[token], types[token]) = match kind {
            _ if token == vocabulary.end => (name.clone(), CONTROL),
            _ if token == UNKNOWN_TOKEN => (name.clone(), UNKNOWN),
            _ if token == vocabulary.separator || added.contains(&id) => (name.clone(), WHOLE),
            Kind::Word => (format!("▁{name}"), NORMAL),
            Kind::Char => (as_bytes(name), NORMAL),
            Kind::Bpe | Kind::Spelled => (name.clone(), NORMAL),
        };
        if kind == Kind::Char && types[token] == NORMAL {
            // Merges put a character's bytes together again.
            let bytes = &tokens[token];
            merges.extend(bytes.char_indices().skip(1).map(|(at, byte)| format!("{} {byte}", &bytes[..at])));
        }
    }
    let pair =
        |pair: &Value| format!("{} {}", pair[0].as_str().unwrap_or_default(), pair[1].as_str().unwrap_or_default());
    let merges = model["merges"].as_array().into_iter().flatten().map(pair).chain(merges).collect();

    let separator = (!file["post_processor"].is_null()).then_some(&vocabulary.separator);
    let ending: String = separator.into_iter().chain(suffix).map(|&token| &*tokens[token]).collect();
    let lines = if kind == Kind::Word { r#" | replace("\n", " \n ")"# } else { "" };
    let trim = if separator.is_some() { " | trim" } else { "" };
    let template = format!("{{{{ messages[-1]['content']{trim}{lines} }}}}{{{{ {} }}}}", json!(ending));

    let text = |text: &str| Field::Text(text.into());
    let mut fields = match kind {
        Kind::Word => vec![
            ("model", text("t5")),
            ("scores", Field::Numbers(vec![-1.0; vocabulary.size])),
            ("add_space_prefix", Field::Flag(true)),
            ("remove_extra_whitespaces", Field::Flag(true)),
        ],
        // `smollm` cuts text as tacit does. `tekken` is the nearest of those that look a whole word up first.
        _ => vec![
            ("model", text("gpt2")),
            ("pre", text(if kind == Kind::Spelled { "tekken" } else { "smollm" })),
            ("merges", Field::Texts(merges)),
        ],
    };
    if kind == Kind::Spelled {
        log::warn!(
            "llama.cpp reads a word differently if it follows a punctuation mark or changes case; send it token ids, or \
             train with data.tokenizer = \"bpe\""
        );
    }
    fields.extend([("tokens", Field::Texts(tokens)), ("token_type", Field::Integers(types))]);
    fields.extend(["bos_token_id", "eos_token_id", "padding_token_id"].map(|key| (key, Field::Count(vocabulary.end))));
    fields.push(("unknown_token_id", Field::Count(UNKNOWN_TOKEN)));
    fields.extend(["add_bos_token", "add_eos_token"].map(|key| (key, Field::Flag(false))));
    let fields = fields.into_iter().map(|(key, field)| (format!("tokenizer.ggml.{key}"), field));
    Ok(fields.chain([("tokenizer.chat_template".into(), Field::Text(template))]).collect())
}

/// In GPT-2's alphabet, which has a character for each byte.
fn as_bytes(text: &str) -> String {
    let mut bytes = NormalizedString::from(text);
    ByteLevel::new().normalize(&mut bytes).expect("every byte has a character");
    bytes.get().into()
}
