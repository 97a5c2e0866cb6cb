//! What a model's small files say of its tokenizer.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use tacit_core::{Result, Token};

use crate::chat::template;
use crate::source::parse;

pub const TOKENIZER: &str = "tokenizer.json";
pub const SETTINGS: &str = "tokenizer_config.json";
pub const TEMPLATE: &str = "chat_template.jinja";
pub const GENERATION: &str = "generation_config.json";

pub struct TokenizerFiles<'a> {
    tokenizer: &'a str,
    template: Option<&'a String>,
    settings: Value,
    names: Value,
    model: Value,
    generation: Value,
}

impl<'a> TokenizerFiles<'a> {
    pub fn new<Name: std::borrow::Borrow<str> + Ord>(files: &'a BTreeMap<Name, String>) -> Result<Self> {
        let json = |name: &str| files.get(name).map_or(Ok(Value::Null), |text| parse(name, text));
        Ok(Self {
            tokenizer: files.get(TOKENIZER).map_or("", String::as_str),
            template: files.get(TEMPLATE),
            settings: json(SETTINGS)?,
            names: json("special_tokens_map.json")?,
            model: json("config.json")?,
            generation: json(GENERATION)?,
        })
    }

    pub fn stored_tokenizer(&self) -> &str {
        self.tokenizer
    }

    pub fn template(&self) -> Option<&str> {
        template::source(self.template, &self.settings)
    }

    /// The special token that a key such as `eos_token` names.
    pub fn named(&self, key: &str) -> Option<&str> {
        let [settings, names] = [&self.settings[key], &self.names[key]];
        [settings, &settings["content"], names, &names["content"]].into_iter().find_map(Value::as_str)
    }

    /// The token that a vision-language model's template puts for an image.
    pub fn image_token(&self) -> Option<Token> {
        self.model["image_token_id"].as_u64().map(|id| id as Token)
    }

    /// The ids that the model stops at: those of its config, and then those of its generation config.
    pub fn end_tokens(&self) -> Vec<Token> {
        let mut tokens = Vec::new();
        for given in [&self.model["eos_token_id"], &self.generation["eos_token_id"]] {
            for id in
                given.as_array().map_or(std::slice::from_ref(given), Vec::as_slice).iter().filter_map(Value::as_u64)
            {
                tokens.extend(Some(id as Token).filter(|id| !tokens.contains(id)));
            }
        }
        tokens
    }

    /// `tokenizer.json` as transformers 5 rebuilds it for Llama 2, if that differs from the file.
    ///
    /// The file's normalizer puts `▁` at the start of a text and after each special token. transformers puts it only
    /// at the start, unless its `legacy` setting is on, and never before a space.
    pub fn rebuilt_tokenizer(&self) -> Result<Option<String>> {
        let class = self.settings["tokenizer_class"].as_str().unwrap_or_default();
        if !["LlamaTokenizer", "LlamaTokenizerFast"].contains(&class) {
            return Ok(None);
        }
        let mut file = parse(TOKENIZER, self.tokenizer)?;
        if file["normalizer"]["normalizers"][0]["type"] != "Prepend" || !file["pre_tokenizer"].is_null() {
            return Ok(None);
        }
        let scheme = match (self.settings["add_prefix_space"].as_bool(), self.settings["legacy"].as_bool()) {
            (Some(false), _) => "never",
            (_, Some(true)) => "always",
            _ => "first",
        };
        file["normalizer"] = Value::Null;
        file["pre_tokenizer"] =
            json!({"type": "Metaspace", "replacement": "▁", "prepend_scheme": scheme, "split": false});
        Ok(Some(file.to_string()))
    }
}
