mod spelled;

use std::path::Path;

use rayon::prelude::*;
use serde_json::json;
use tacit_core::{Error, Example, Prompt, Result, Task, Token, Tokenizer, Vocabulary};
use tokenizers::models::bpe::BpeTrainer;
use tokenizers::{AddedToken, Model, ModelWrapper, models::TrainerWrapper, pre_tokenizers::byte_level::ByteLevel};

use crate::symbols::{SymbolCounts, symbols};
use crate::word_cache::WordCache;
use crate::{DataConfig, Scratch, Splits, TokenizerKind};

/// The first three tokens. A name with a space in it can be no character, word or byte-level token.
const SPECIAL: [&str; 3] = ["<end of answer>", "<end of prompt>", "<unknown symbol>"];
/// Names the separator of a tokenizer for plain text, whose prompts go on without one.
const NO_SEPARATOR: &str = "<unused token>";
const END: Token = 0;
const SEPARATOR: Token = 1;
const UNKNOWN: Token = 2;
/// Long text goes to the `tokenizers` crate in pieces, since it needs about 100 bytes for each byte.
const PIECE_BYTES: usize = 1 << 14;

/// A tokenizer made for one task or file. It is stored as a Hugging Face `tokenizer.json`.
#[derive(Clone, Debug)]
pub struct TrainedTokenizer {
    inner: tokenizers::Tokenizer,
    kind: TokenizerKind,
    words: WordCache,
    /// The words that every prompt begins with, and the one token that stands for them.
    preamble: Option<(String, Token)>,
    notation: Option<fn(&str) -> String>,
}

impl TrainedTokenizer {
    /// One token for each of a task's symbols.
    pub fn for_task(task: &dyn Task) -> Result<Self> {
        Self::of_symbols(
            if task.is_spaced() { TokenizerKind::Word } else { TokenizerKind::Char },
            SPECIAL,
            task.symbols(),
        )
        .map(|tokenizer| tokenizer.with_notation_of(task))
    }

    /// Reads text in the task's [notation](Task::notation), if it has one. A `tokenizer.json` does not store that.
    #[must_use]
    pub fn with_notation_of(self, task: &dyn Task) -> Self {
        Self { notation: task.notation(), ..self }
    }

    /// One token for each of these characters.
    pub fn for_characters(characters: &str) -> Result<Self> {
        Self::of_symbols(TokenizerKind::Char, SPECIAL, characters.chars().map(String::from).collect())
    }

    /// A tokenizer of at most `size` tokens for these examples.
    pub fn train<'a>(kind: TokenizerKind, size: usize, examples: impl Iterator<Item = &'a Example>) -> Result<Self> {
        let examples: Vec<_> = examples.collect();
        let special = special_tokens(examples.iter().copied());
        if kind == TokenizerKind::Bpe {
            return Self::train_bpe(size, special, examples.into_iter().flat_map(texts_of));
        }
        if kind == TokenizerKind::Spelled {
            return Self::train_spelled(size, special, &examples);
        }
        let mut counts = SymbolCounts::default();
        examples.into_iter().flat_map(texts_of).for_each(|text| counts.add(kind, &text));
        Self::of_symbols(kind, special, counts.commonest(size.saturating_sub(SPECIAL.len())))
    }

    /// The same for a training split of any size. One that can write any text learns from the split's sample.
    #[doc(hidden)]
    pub fn train_on(config: &DataConfig, splits: &Splits, scratch: &Scratch) -> Result<Self> {
        let kind = config.tokenizer;
        let sample = splits.sample().iter().map(|row| &row.example);
        if matches!(kind, TokenizerKind::Bpe | TokenizerKind::Spelled) || !splits.is_large() {
            return Self::train(kind, config.vocabulary, sample);
        }
        let mut counts = SymbolCounts::default();
        let count = |texts: Vec<Vec<String>>| {
            let of_part = |part: &[Vec<String>]| {
                let mut own = SymbolCounts::default();
                part.iter().flatten().for_each(|text| own.add(kind, text));
                own
            };
            texts.par_chunks(1024).map(of_part).collect::<Vec<_>>().into_iter().for_each(|own| counts.merge(own));
        };
        splits.map_training(scratch, "counting symbols", |row| texts_of(&row.example), count)?;
        Self::of_symbols(
            kind,
            special_tokens(sample),
            counts.commonest(config.vocabulary.saturating_sub(SPECIAL.len())),
        )
    }

    /// Reads what [`Self::to_json`] wrote.
    pub fn load(path: &Path) -> Result<Self> {
        let json = std::fs::read_to_string(path).map_err(|cause| Error::reading(path, cause))?;
        Self::from_json(&json)
            .map_err(|cause| Error::Input(format!("{} is damaged ({cause}); restore it from a copy", path.display())))
    }

    /// The text of its `tokenizer.json`.
    pub fn to_json(&self) -> Result<String> {
        self.inner.to_string(false).map_err(failure)
    }

    /// The files with which `transformers` turns a prompt into the tokens that [`Tokenizer::prompt`] gives.
    pub fn exported_files(&self) -> Result<Vec<(String, String)>> {
        let mut tokenizer: serde_json::Value = serde_json::from_str(&self.to_json()?).map_err(failure)?;
        if let separator @ Some(_) =
            self.inner.get_model().id_to_token(SEPARATOR as u32).filter(|name| name != NO_SEPARATOR)
        {
            let form =
                json!([{"Sequence": {"id": "A", "type_id": 0}}, {"SpecialToken": {"id": "separator", "type_id": 0}}]);
            let special = json!({"separator": {"id": "separator", "ids": [SEPARATOR], "tokens": [separator]}});
            tokenizer["post_processor"] =
                json!({"type": "TemplateProcessing", "single": form, "pair": form, "special_tokens": special});
        }
        let settings = json!({
            "tokenizer_class": "PreTrainedTokenizerFast", "eos_token": SPECIAL[END],
            "model_input_names": ["input_ids", "attention_mask"],
        });
        Ok(vec![
            ("tokenizer.json".into(), tokenizer.to_string()),
            ("tokenizer_config.json".into(), settings.to_string()),
        ])
    }

    fn from_json(json: &str) -> Result<Self> {
        let mut inner = tokenizers::Tokenizer::from_bytes(json).map_err(failure)?;
        inner.set_encode_special_tokens(true);
        let kind = match (inner.get_model(), inner.get_decoder()) {
            (ModelWrapper::BPE(_), _) => TokenizerKind::Bpe,
            (_, Some(_)) => TokenizerKind::Char,
            (_, None) => TokenizerKind::Word,
        };
        let mut added = inner.get_added_tokens_decoder().into_iter();
        let preamble = added.find(|(_, token)| !token.special).map(|(id, token)| (token.content, id as Token));
        Ok(Self { inner, kind, words: WordCache::default(), preamble, notation: None })
    }

    fn of_symbols(kind: TokenizerKind, special: [&str; 3], symbols: Vec<String>) -> Result<Self> {
        let names = special.into_iter().map(String::from).chain(symbols);
        let vocabulary: serde_json::Map<_, _> = names.zip(0..).map(|(name, id)| (name, json!(id))).collect();
        let split = |pattern, behavior| {
            json!({
                "type": "Split", "pattern": {"Regex": pattern}, "behavior": behavior, "invert": false,
            })
        };
        let (splits, decoder) = match kind {
            TokenizerKind::Char => (vec![split(r"[\s\S]", "Isolated")], json!({"type": "Fuse"})),
            _ => (vec![split(r"[^\S\n]+", "Removed"), split(r"\n", "Isolated")], json!(null)),
        };
        let model = json!({"type": "WordLevel", "vocab": vocabulary, "unk_token": SPECIAL[UNKNOWN]});
        let pre_tokenizer = json!({"type": "Sequence", "pretokenizers": splits});
        Self::from_json(
            &json!({"version": "1.0", "pre_tokenizer": pre_tokenizer, "decoder": decoder, "model": model}).to_string(),
        )
    }

    fn of_bytes(model: serde_json::Value) -> Result<Self> {
        let bytes = json!({"type": "ByteLevel", "add_prefix_space": false, "trim_offsets": false, "use_regex": true});
        let pre_tokenizer =
            json!({"type": "Sequence", "pretokenizers": [{"type": "Digits", "individual_digits": true}, bytes]});
        let all = json!({"version": "1.0", "pre_tokenizer": pre_tokenizer, "decoder": bytes, "model": model});
        Self::from_json(&all.to_string())
    }

    fn train_bpe(size: usize, special: [&str; 3], texts: impl Iterator<Item = String> + Send) -> Result<Self> {
        let mut tokenizer = Self::of_bytes(json!({"type": "BPE", "vocab": {}, "merges": []}))?;
        let trainer = BpeTrainer::builder()
            .vocab_size(size)
            .min_frequency(2)
            .max_token_length(Some(32))
            .show_progress(false)
            .special_tokens(special.map(|name| AddedToken::from(name, true)).into())
            .initial_alphabet(ByteLevel::alphabet().into_iter().collect());
        tokenizer.inner.train(&mut TrainerWrapper::from(trainer.build()), texts).map_err(failure)?;
        Self::from_json(&tokenizer.to_json()?)
    }

    fn decode_plain(&self, tokens: &[Token]) -> String {
        if self.kind == TokenizerKind::Bpe {
            let ids: Vec<_> = tokens.iter().map(|&token| token as u32).collect();
            return self.inner.decode(&ids, true).unwrap_or_default();
        }
        let name = |&token: &Token| {
            self.inner.id_to_token(token as u32).filter(|_| token != UNKNOWN).unwrap_or("\u{fffd}".into())
        };
        let names: Vec<_> = tokens.iter().filter(|&&token| token != END).map(name).collect();
        match self.kind {
            TokenizerKind::Word => names.join(" ").replace(" \n", "\n").replace("\n ", "\n"),
            _ => names.concat(),
        }
    }
}

impl Tokenizer for TrainedTokenizer {
    fn vocabulary(&self) -> Vocabulary {
        Vocabulary::new(self.inner.get_model().get_vocab_size(), END, SEPARATOR)
    }

    fn text(&self, text: &str) -> Result<Vec<Token>> {
        let notated = self.notation.map(|notation| notation(text));
        let text = notated.as_deref().unwrap_or(text);
        if self.kind != TokenizerKind::Bpe {
            // Generated tasks are encoded at every step, and the general pipeline is too slow for that.
            let id = |symbol| self.inner.get_model().token_to_id(symbol).map_or(UNKNOWN, |id| id as Token);
            return Ok(symbols(self.kind, text).into_iter().map(id).collect());
        }
        let mut tokens = Vec::new();
        let encode = |word: &str| {
            Ok(self.inner.encode_fast(word, false).map_err(failure)?.get_ids().iter().map(|&id| id as Token).collect())
        };
        let mut rest = text;
        while let Some((words, token)) = &self.preamble
            && let Some((before, after)) = rest.split_once(words)
        {
            pieces(before).try_for_each(|piece| self.words.extend(&mut tokens, piece, encode))?;
            tokens.push(*token);
            rest = after;
        }
        pieces(rest).try_for_each(|piece| self.words.extend(&mut tokens, piece, encode))?;
        Ok(tokens)
    }

    fn prompt(&self, example: &Example) -> Result<Prompt> {
        if self.inner.get_model().token_to_id(SPECIAL[SEPARATOR]).is_none() {
            return self.text(&example.plain_prompt()).map(Prompt::new);
        }
        // The readers trim a prompt, so one that is typed must be trimmed too.
        Ok(Prompt::new([self.text(example.plain_prompt().trim())?, vec![SEPARATOR]].concat()))
    }

    fn step(&self, step: &str) -> Result<Vec<Token>> {
        let has_lines = self.kind == TokenizerKind::Bpe || self.inner.get_model().token_to_id("\n").is_some();
        if has_lines { self.text(&format!("{step}\n")) } else { self.text(step) }
    }

    fn answer(&self, answer: &str) -> Result<Vec<Token>> {
        self.text(answer)
    }

    fn decode(&self, tokens: &[Token]) -> String {
        let parts: Vec<_> = tokens.split(|&token| token == SEPARATOR).map(|part| self.decode_plain(part)).collect();
        parts.join(" #### ").replace("\n #### ", "\n#### ")
    }
}

fn special_tokens<'a>(mut examples: impl Iterator<Item = &'a Example>) -> [&'static str; 3] {
    let mut special = SPECIAL;
    if examples.all(Example::is_text) {
        special[SEPARATOR] = NO_SEPARATOR;
    }
    special
}

/// All that is encoded of an example.
pub(crate) fn texts_of(example: &Example) -> Vec<String> {
    let steps = example.steps.iter().map(|step| format!("{step}\n"));
    let parts = [example.plain_prompt(), example.plain_answer()].into_iter().chain(steps);
    parts.chain(pieces(&example.text).map(String::from)).collect()
}

/// `text` in pieces of bounded size, cut before white space where there is any.
fn pieces(mut text: &str) -> impl Iterator<Item = &str> {
    std::iter::from_fn(move || {
        let most = text.floor_char_boundary(PIECE_BYTES);
        let cut = text[..most].rfind(char::is_whitespace).filter(|&cut| cut > 0 && most < text.len()).unwrap_or(most);
        let piece;
        (piece, text) = text.split_at(cut);
        (cut > 0).then_some(piece)
    })
}

fn failure(cause: impl std::fmt::Display) -> Error {
    Error::Failure(format!("the tokenizer failed: {cause}"))
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "the café sold 1234 buns 🥐\n\nthe <end of answer> and the <end of prompt> are only words";

    fn trained(kind: TokenizerKind) -> TrainedTokenizer {
        TrainedTokenizer::train(kind, 300, [Example::from_text(TEXT)].iter()).unwrap()
    }

    #[test]
    fn text_survives_each_kind_and_its_stored_form() {
        for kind in [TokenizerKind::Char, TokenizerKind::Word, TokenizerKind::Bpe] {
            let tokenizer = trained(kind);
            let json = trained(kind).to_json().unwrap();
            let tokens = tokenizer.text(TEXT).unwrap();
            assert!(tokens.iter().all(|&token| token > UNKNOWN), "text became a special token");
            let stored = TrainedTokenizer::from_json(&json).unwrap();
            assert_eq!((stored.kind, stored.decode(&tokens).as_str()), (kind, TEXT));
            let general = stored.inner.encode(TEXT, false).unwrap();
            assert_eq!(general.get_ids().iter().map(|&id| id as Token).collect::<Vec<_>>(), tokens);
        }
    }

    #[test]
    fn bpe_merges_words_but_not_digits_and_writes_unseen_text() {
        let tokenizer = trained(TokenizerKind::Bpe);
        assert_eq!(["the", "1234"].map(|text| tokenizer.text(text).unwrap().len()), [1, 4]);
        let unseen = "žluťoučký 中文 ".repeat(3000);
        assert_eq!(tokenizer.decode(&tokenizer.text(&unseen).unwrap()), unseen);
    }

    #[test]
    fn remembered_words_have_the_tokens_of_the_whole_text() {
        use rand::RngExt;
        let parts = [
            " ",
            "  ",
            "\n",
            "\r\n",
            "\t",
            "\u{a0}",
            "the",
            "é",
            "'s",
            "'",
            "12",
            "²",
            ".",
            "!?",
            "中",
            "<end of answer>",
        ];
        let mut rng = tacit_core::Streams::new(0).rng();
        let mut text = || (0..30).map(|_| parts[rng.random_range(0..parts.len())]).collect::<String>();
        let examples: Vec<_> = (0..300).map(|_| Example::from_text(text())).collect();
        let tokenizer = TrainedTokenizer::train(TokenizerKind::Bpe, 600, examples.iter()).unwrap();
        for Example { text, .. } in &examples {
            let whole = tokenizer.inner.encode(text.as_str(), false).unwrap();
            assert_eq!(
                tokenizer.text(text).unwrap(),
                whole.get_ids().iter().map(|&id| id as Token).collect::<Vec<_>>(),
                "{text:?}"
            );
        }
    }

    #[test]
    fn an_unseen_word_is_marked() {
        let tokenizer = trained(TokenizerKind::Word);
        assert_eq!(tokenizer.decode(&tokenizer.text("the zebra").unwrap()), "the \u{fffd}");
    }
}
