//! From tokens to text while they are still being written.

use tacit_core::{Token, Tokenizer};

/// Tokens that end within a character. So many in a row are broken bytes, which no later token mends.
const MOST_HELD: usize = 12;
/// A character that only a tokenizer of bytes can write.
const RARE: &str = "\u{10348}";

/// Each token's own text.
pub fn words(tokenizer: &dyn Tokenizer, tokens: &[Token]) -> Vec<String> {
    tokens.chunks(1).map(|token| tokenizer.decode(token)).collect()
}

/// Gives the text that each token adds. That depends on the token before, and a character may take several.
pub struct Detokenizer<'a> {
    tokenizer: &'a dyn Tokenizer,
    /// Some tokens whose text was given out, and then those that end within a character.
    window: Vec<Token>,
    given: usize,
}

impl<'a> Detokenizer<'a> {
    /// For the text that follows `lead`.
    pub fn after(tokenizer: &'a dyn Tokenizer, lead: &[Token]) -> Self {
        Self { tokenizer, window: lead.into(), given: lead.len() }
    }

    /// The text that `tokens` would add, with any unfinished character as U+FFFD.
    pub fn peek(&self, tokens: &[Token]) -> String {
        let before = self.tokenizer.decode(&self.window[..self.given]);
        let after = self.tokenizer.decode(&[&self.window, tokens].concat());
        let same = before.chars().zip(after.chars()).take_while(|(old, new)| old == new);
        after[same.map(|(symbol, _)| symbol.len_utf8()).sum::<usize>()..].into()
    }

    /// The text that `token` adds; none until a character is whole.
    pub fn push(&mut self, token: Token) -> String {
        let text = self.peek(&[token]);
        self.window.push(token);
        if text.ends_with('\u{fffd}') && self.window.len() - self.given < MOST_HELD && self.spells_bytes() {
            return String::new();
        }
        if !text.is_empty() {
            self.window.drain(..self.given);
        }
        self.given = self.window.len();
        text
    }

    /// Otherwise U+FFFD stands for an unknown symbol, and will stay.
    fn spells_bytes(&self) -> bool {
        self.tokenizer.text(RARE).is_ok_and(|tokens| self.tokenizer.decode(&tokens).contains(RARE))
    }
}

/// Where the first of the `stops` begins in `text`.
pub fn first_stop(text: &str, stops: &[String]) -> Option<usize> {
    stops.iter().filter_map(|stop| text.find(stop)).min()
}

/// The length of `text` without the end that may yet grow into one of the `stops`.
pub fn settled(text: &str, stops: &[String]) -> usize {
    let mut starts = text.char_indices().map(|(at, _)| at);
    starts.find(|&at| stops.iter().any(|stop| stop.starts_with(&text[at..]))).unwrap_or(text.len())
}

#[cfg(test)]
mod tests {
    use rand::RngExt;
    use tacit_core::{Example, Streams};
    use tacit_data_core::{TokenizerKind, TrainedTokenizer};

    use super::*;

    #[test]
    fn the_pieces_of_any_tokens_join_into_their_text() {
        let example = Example::new("the café sold 12 buns 🥐\nand 中文", "the end");
        let mut rng = Streams::new(0).rng();
        for kind in [TokenizerKind::Char, TokenizerKind::Word, TokenizerKind::Bpe] {
            let tokenizer = TrainedTokenizer::train(kind, 280, [&example].into_iter()).unwrap();
            let mut random = || (0..20).map(|_| rng.random_range(1..tokenizer.vocabulary().size)).collect::<Vec<_>>();
            for tokens in (0..200).map(|_| random()).chain([tokenizer.text(&example.prompt).unwrap()]) {
                let mut pieces = Detokenizer::after(&tokenizer, &[]);
                let text: String = tokens.iter().map(|&token| pieces.push(token)).collect();
                assert_eq!(text + &pieces.peek(&[]), tokenizer.decode(&tokens), "{kind:?} {tokens:?}");
            }
        }
    }

    #[test]
    fn an_unknown_symbol_is_not_held_back() {
        let tokenizer = TrainedTokenizer::for_characters("ab").unwrap();
        let mut pieces = Detokenizer::after(&tokenizer, &[]);
        assert!(tokenizer.text("a☃b").unwrap().into_iter().map(|token| pieces.push(token)).eq(["a", "\u{fffd}", "b"]));
    }

    #[test]
    fn only_what_may_become_a_stop_is_held_back() {
        let stops = ["\n\nQ".to_owned(), "éé".into()];
        assert_eq!(["ab", "ab\n", "a\n\n\n", "a\nb", "aé"].map(|text| settled(text, &stops)), [2, 2, 2, 3, 1]);
        assert_eq!(first_stop("aéé\n\nQ", &stops), Some(1));
    }
}
