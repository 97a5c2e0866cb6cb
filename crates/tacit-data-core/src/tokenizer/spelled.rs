//! Training the tokenizer that keeps common words whole, and spells the rest.

use std::collections::BTreeSet;

use serde_json::json;
use tacit_core::{Example, Result};
use tokenizers::pre_tokenizers::byte_level::ByteLevel;
use tokenizers::{AddedToken, OffsetReferential, OffsetType, PreTokenizedString, PreTokenizer};

use super::{PIECE_BYTES, SPECIAL, TrainedTokenizer, failure, texts_of};
use crate::TokenizerKind;
use crate::symbols::SymbolCounts;

/// A word is common if one in this many rows has it. That is counted in a sample of the rows.
const ROWS_FOR_A_COMMON_WORD: usize = 100;
const COUNTED_ROWS: usize = 2000;

impl TrainedTokenizer {
    /// BPE without merges: a word that is not in the vocabulary falls apart into its bytes.
    pub(super) fn train_spelled(size: usize, special: [&str; 3], examples: &[&Example]) -> Result<Self> {
        let untrained = Self::of_bytes(json!({"type": "BPE", "vocab": {}, "merges": []}))?;
        let mut counts = SymbolCounts::default();
        let mut rows = 0;
        for example in examples.iter().step_by(examples.len().div_ceil(COUNTED_ROWS).max(1)) {
            let mut words = BTreeSet::new();
            for text in texts_of(example) {
                words.extend(untrained.words_of(&text)?.into_iter().filter(|word| word.chars().nth(1).is_some()));
                // A long plain text counts as several rows.
                if text.len() > PIECE_BYTES / 2 {
                    std::mem::take(&mut words).iter().for_each(|word| counts.add(TokenizerKind::Word, word));
                    rows += 1;
                }
            }
            words.iter().for_each(|word| counts.add(TokenizerKind::Word, word));
            rows += 1;
        }
        let bytes: BTreeSet<_> = ByteLevel::alphabet().into_iter().map(String::from).collect();
        let preamble = preamble(examples).filter(|_| size > special.len() + bytes.len());
        let room = size.saturating_sub(special.len() + bytes.len() + preamble.iter().len());
        let common = counts.at_least((rows / ROWS_FOR_A_COMMON_WORD).max(2)).commonest(room);
        let names = special.into_iter().map(String::from).chain(bytes).chain(common).chain(preamble.clone());
        let vocabulary: serde_json::Map<_, _> = names.zip(0..).map(|(name, id)| (name, json!(id))).collect();
        let mut tokenizer =
            Self::of_bytes(json!({"type": "BPE", "vocab": vocabulary, "merges": [], "ignore_merges": true}))?;
        tokenizer.inner.add_special_tokens(&special.map(|name| AddedToken::from(name, true)));
        tokenizer.inner.add_tokens(preamble.map(|text| AddedToken::from(text, false)).as_slice());
        Self::from_json(&tokenizer.to_json()?)
    }

    /// The pieces that no token may cross.
    fn words_of(&self, text: &str) -> Result<Vec<String>> {
        let mut words = PreTokenizedString::from(text);
        self.inner.get_pre_tokenizer().map(|cutter| cutter.pre_tokenize(&mut words)).transpose().map_err(failure)?;
        let words = words.get_splits(OffsetReferential::Original, OffsetType::None);
        Ok(words.into_iter().map(|(word, ..)| word.into()).collect())
    }
}

/// The whole words that all prompts begin with, such as an instruction, if there are several.
fn preamble(examples: &[&Example]) -> Option<String> {
    let mut prompts = examples.iter().map(|example| example.plain_prompt());
    let mut shared = prompts.next().filter(|_| examples.len() >= ROWS_FOR_A_COMMON_WORD)?.trim().to_string();
    for prompt in prompts {
        let same = shared.bytes().zip(prompt.trim().bytes()).take_while(|(a, b)| a == b).count();
        shared.truncate(shared.floor_char_boundary(same));
    }
    let words = shared[..shared.rfind(char::is_whitespace)?].trim_end();
    // With a space in it, it can be no other token.
    (words.split(' ').count() > 2 && !SPECIAL.contains(&words)).then(|| words.into())
}
