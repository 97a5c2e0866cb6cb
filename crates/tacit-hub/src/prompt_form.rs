//! Makes an exported tokenizer form prompts as the run did: with its template's variables, and a method's own tokens.

use serde_json::{Value, json};
use tacit_core::{Error, Result, Token, require};

use crate::chat::template::{self, with_options_written};
use crate::source::parse;
use crate::tokenizer_files::{SETTINGS, TEMPLATE, TOKENIZER, TokenizerFiles};
use crate::{Export, TokenizerOptions};

/// The version of the `tacit` entry in config.json.
const FORMAT: u64 = 1;

impl Export {
    /// Writes the variables and the date of `options` into the chat template, so that no caller has to give them.
    pub fn with_tokenizer_options(mut self, options: &TokenizerOptions) -> Result<Self> {
        let files = TokenizerFiles::new(&self.texts)?;
        let rebuilt = files.rebuilt_tokenizer()?;
        let written = files.template().map(|source| with_options_written(source, options)).transpose()?;
        if let Some(written) = written.filter(|written| Some(written.as_str()) != files.template()) {
            self.texts.insert(TEMPLATE.into(), written);
            if let Some(text) = self.texts.get_mut(SETTINGS) {
                let mut settings = parse(SETTINGS, text)?;
                settings.as_object_mut().map(|settings| settings.shift_remove("chat_template"));
                *text = format!("{settings:#}\n");
            }
        }
        self.texts.extend(rebuilt.map(|text| (TOKENIZER.into(), text)));
        Ok(self)
    }

    /// Makes the exported model append `suffix` to each prompt: in its chat template if `chat` and it has one, and
    /// otherwise in the tokenizer itself. config.json records both under `tacit`.
    ///
    /// A token that the tokenizer lacks must be its first unused id, and is given `new_name`.
    pub fn with_prompt_suffix(mut self, suffix: &[Token], new_name: &str, chat: bool) -> Result<Self> {
        let json = |name: &str| self.texts.get(name).map_or(Ok(json!({})), |text| parse(name, text));
        let mut file = json(TOKENIZER)?;
        let mut settings = json(SETTINGS)?;
        let mut config = json("config.json")?;
        let tokenizer = tokenizers::Tokenizer::from_bytes(file.to_string())
            .map_err(|cause| Error::Input(format!("{TOKENIZER} is damaged ({cause}); restore it")))?;
        let known = |token: Token| tokenizer.id_to_token(token as u32);
        let names: Vec<_> = suffix.iter().map(|&token| known(token).unwrap_or(new_name.into())).collect();
        if let Some(&new) = suffix.iter().find(|&&token| known(token).is_none()) {
            require!(
                tokenizer.token_to_id(new_name).is_none(),
                "the tokenizer has a token {new_name} already; start from a model without it"
            );
            let added = json!({
                "id": new, "content": new_name, "special": true,
                "single_word": false, "lstrip": false, "rstrip": false, "normalized": false,
            });
            file["added_tokens"] =
                file["added_tokens"].as_array().into_iter().flatten().cloned().chain([added]).collect();
        }

        let template = template::source(self.texts.get(TEMPLATE), &settings).filter(|_| chat).map(String::from);
        match &template {
            Some(template) => {
                // A template produces text, which may be tokenized differently than in training.
                let cut = tokenizers::Tokenizer::from_bytes(file.to_string())
                    .and_then(|extended| extended.encode(format!("a\n{}", names.concat()), false))
                    .map_err(|cause| Error::Failure(format!("the tokenizer failed: {cause}")))?;
                require!(
                    cut.get_ids().iter().map(|&id| id as Token).collect::<Vec<_>>().ends_with(suffix),
                    "this tokenizer would not read the prompt's suffix back from a chat template; \
                     train with --set pretrained.chat_template=false"
                );
                // Jinja drops one line end at the very end of a template, and this one no longer ends there.
                let body = template.strip_suffix('\n').unwrap_or(template);
                let text = Value::from(names.concat());
                let ending = format!("{{{{ {text} if add_generation_prompt else '' }}}}");
                self.texts.insert(TEMPLATE.into(), format!("{body}{ending}"));
            }
            None => {
                self.texts.remove(TEMPLATE);
                file["post_processor"] = ending_with(&tokenizer, suffix, &names)?;
            }
        }
        // A model-specific tokenizer class would rebuild the tokenizer, without these changes.
        let rebuilding = ["chat_template", "added_tokens_decoder", "add_bos_token", "add_eos_token"];
        settings
            .as_object_mut()
            .into_iter()
            .for_each(|settings| settings.retain(|key, _| !rebuilding.contains(&key.as_str())));
        settings["tokenizer_class"] = "PreTrainedTokenizerFast".into();
        settings["model_input_names"] = json!(["input_ids", "attention_mask"]);
        config["tacit"] = json!({
            "format": FORMAT, "prompt_suffix": names, "prompt_suffix_ids": suffix,
            "appended_by": if template.is_some() { "chat_template" } else { "tokenizer" },
        });
        let files = [
            (TOKENIZER, file.to_string()),
            (SETTINGS, format!("{settings:#}\n")),
            ("config.json", format!("{config:#}\n")),
        ];
        self.texts.extend(files.map(|(name, text)| (name.into(), text)));
        Ok(self)
    }
}

/// A post-processor that adds what the tokenizer's own does, and then `suffix`.
fn ending_with(tokenizer: &tokenizers::Tokenizer, suffix: &[Token], names: &[String]) -> Result<Value> {
    let sample =
        tokenizer.encode("a", true).map_err(|cause| Error::Failure(format!("the tokenizer failed: {cause}")))?;
    let in_text = |at: &usize| sample.get_sequence_ids()[*at].is_some();
    let start = (0..sample.len()).find(in_text).unwrap_or(0);
    let end = (0..sample.len()).rfind(in_text).map_or(0, |last| last + 1);
    let part = |id, ids: Vec<Token>, tokens: Vec<String>| json!({"id": id, "ids": ids, "tokens": tokens});
    let ids = |range: std::ops::Range<usize>| sample.get_ids()[range].iter().map(|&id| id as Token).collect::<Vec<_>>();
    let special = json!({
        "start": part("start", ids(0..start), sample.get_tokens()[..start].into()),
        "suffix": part("suffix", [&ids(end..sample.len()), suffix].concat(), [&sample.get_tokens()[end..], names].concat()),
    });
    let form = json!([
        {"SpecialToken": {"id": "start", "type_id": 0}},
        {"Sequence": {"id": "A", "type_id": 0}},
        {"SpecialToken": {"id": "suffix", "type_id": 0}},
    ]);
    Ok(json!({"type": "TemplateProcessing", "single": form, "pair": form, "special_tokens": special}))
}
