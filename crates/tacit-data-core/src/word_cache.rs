//! Remembers the tokens of words, as the `tokenizers` crate's pipeline is several times slower than a look-up.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use tacit_core::{Result, Token};

/// Words that one thread remembers. The common ones come early, so the rest are left out.
const MOST_WORDS: usize = 200_000;
const LONGEST_WORD: usize = 64;

type Words = HashMap<Box<str>, Box<[Token]>>;

/// For tacit's own byte-level BPE. A thread borrows a table for each text, and so never waits for another's work.
#[derive(Clone, Debug, Default)]
pub struct WordCache(Arc<Mutex<Vec<Words>>>);

impl WordCache {
    /// Appends what `encode(text)` would give.
    pub fn extend(
        &self,
        tokens: &mut Vec<Token>,
        text: &str,
        encode: impl Fn(&str) -> Result<Vec<Token>>,
    ) -> Result<()> {
        let tables = || self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let mut known = tables().pop().unwrap_or_default();
        for word in words(text) {
            if let Some(own) = known.get(word) {
                tokens.extend_from_slice(own);
                continue;
            }
            let own = encode(word)?;
            tokens.extend_from_slice(&own);
            if known.len() < MOST_WORDS && word.len() <= LONGEST_WORD {
                known.insert(word.into(), own.into());
            }
        }
        tables().push(known);
        Ok(())
    }
}

/// `text`, cut only where its pre-tokenizer cuts it anyway: around each digit, and between a letter or sign and a space.
fn words(text: &str) -> impl Iterator<Item = &str> {
    let is_whole = |&before: &u8, &after: &u8| {
        !(before.is_ascii_digit()
            || after.is_ascii_digit()
            || (before.is_ascii_graphic() && after.is_ascii_whitespace()))
    };
    let mut rest = text;
    text.as_bytes().chunk_by(is_whole).map(move |bytes| {
        let word;
        (word, rest) = rest.split_at(bytes.len());
        word
    })
}
