//! Which tokenizer suits some examples.

use std::collections::HashMap;

use tacit_core::{Example, Result, Tokenizer};

use crate::symbols::symbols;
use crate::tokenizer::texts_of;
use crate::{TokenizerKind, TrainedTokenizer};

const JUDGED_ROWS: usize = 5000;
/// In a closed vocabulary, a word occurs this often on average, and few rows have a word that no other has.
const USES_OF_A_WORD: usize = 20;
const ROWS_FOR_A_NEW_WORD: usize = 200;
/// Past this many tokens in an average row, spelling costs more time than it saves.
const LONGEST_SPELLED: usize = 160;

/// The tokenizer for a model from scratch, of at most `size` tokens, and the reason in words that follow "as".
pub fn suited_tokenizer(examples: &[&Example], size: usize, context: usize) -> Result<(TokenizerKind, String)> {
    let rows: Vec<_> = examples.iter().copied().step_by(examples.len().div_ceil(JUDGED_ROWS).max(1)).collect();
    if rows.is_empty() || rows.iter().any(|example| example.is_text()) {
        return Ok((TokenizerKind::Bpe, "the data is plain text".into()));
    }
    if let Some(words) = closed_vocabulary(&rows).filter(|&words| 2 * words <= size && !computes_numbers(&rows)) {
        return Ok((TokenizerKind::Word, format!("the same {words} words make up nearly every row")));
    }
    let spelled = TrainedTokenizer::train(TokenizerKind::Spelled, size, rows.iter().copied())?;
    let length = |example: &&Example| texts_of(example).iter().map(|text| Ok(spelled.text(text)?.len())).sum();
    let lengths: Vec<usize> = rows.iter().map(length).collect::<Result<_>>()?;
    let mean = lengths.iter().sum::<usize>() / lengths.len();
    // A row outside the sample may be longer still.
    Ok(match mean <= LONGEST_SPELLED && lengths.iter().all(|length| 2 * length <= context) {
        true => (TokenizerKind::Spelled, "the rows are short, and the model should see letters and digits".into()),
        false => (TokenizerKind::Bpe, format!("a row would take {mean} tokens if rare words were spelled")),
    })
}

/// The number of words, if new rows are unlikely to bring more and single spaces put each answer together again.
fn closed_vocabulary(rows: &[&Example]) -> Option<usize> {
    let texts: Vec<_> = rows.iter().flat_map(|example| texts_of(example)).collect();
    let mut counts = HashMap::<_, usize>::new();
    for word in texts.iter().flat_map(|text| symbols(TokenizerKind::Word, text)) {
        *counts.entry(word).or_default() += 1;
    }
    let seen_once = counts.values().filter(|&&count| count == 1).count();
    let is_plain = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ") == line;
    let is_closed = ROWS_FOR_A_NEW_WORD * (seen_once + 1) <= rows.len()
        && USES_OF_A_WORD * counts.len() <= counts.values().sum()
        && rows.iter().all(|example| example.has_answer() && example.plain_answer().split('\n').all(is_plain));
    is_closed.then_some(counts.len())
}

/// Whether answers hold numbers that their prompts lack. Those are easier to work out digit by digit.
fn computes_numbers(rows: &[&Example]) -> bool {
    let computes = |example: &&&Example| {
        let prompt = example.plain_prompt();
        let mut numbers = example.answer.split(|symbol: char| !symbol.is_ascii_digit());
        numbers.any(|number| number.len() > 1 && !prompt.contains(number))
    };
    10 * rows.iter().filter(computes).count() > rows.len()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn examples(count: usize, row: impl Fn(usize) -> (String, String)) -> Vec<Example> {
        (0..count).map(row).map(|(prompt, answer)| Example::new(&prompt, &answer)).collect()
    }

    fn chosen(count: usize, row: impl Fn(usize) -> (String, String)) -> TokenizerKind {
        suited_tokenizer(&examples(count, row).iter().collect::<Vec<_>>(), 2048, 1024).unwrap().0
    }

    /// Three letters that differ for each number.
    fn name(number: usize) -> String {
        [number % 26, number / 26 % 26, number / 676].iter().map(|&place| char::from(b'a' + place as u8)).collect()
    }

    #[test]
    fn labels_are_words_and_what_must_be_taken_apart_is_spelled() {
        let edge = |at: usize| (format!("{}-{} from {}", at % 12, at % 7, at % 12), (at % 12).to_string());
        assert_eq!(chosen(1000, edge), TokenizerKind::Word);
        assert_eq!(chosen(50, edge), TokenizerKind::Spelled, "too few rows to know every word");
        let sum = |at: usize| (format!("{} + {}", at % 30, at / 30), (at % 30 + at / 30).to_string());
        assert_eq!(chosen(900, sum), TokenizerKind::Spelled);
        assert_eq!(chosen(1000, |at| (format!("Reverse {}", name(at)), name(at))), TokenizerKind::Spelled);
        assert_eq!(chosen(1000, |at| (format!("{}", at % 5), "if x:\n  y".into())), TokenizerKind::Spelled);
        assert_eq!(
            chosen(1000, |at| (format!("{}", at % 5), String::new())),
            TokenizerKind::Spelled,
            "any answer may do"
        );
        let long = |at: usize| ((0..60).map(|word| name(60 * at + word) + " ").collect(), "yes".into());
        assert_eq!(chosen(200, long), TokenizerKind::Bpe);
    }

    #[test]
    fn common_words_stay_whole_and_any_text_comes_back() {
        let rows = examples(1000, |at| (format!("Do it for me: {} now", name(at)), name(at)));
        let tokenizer = TrainedTokenizer::train(TokenizerKind::Spelled, 2048, rows.iter()).unwrap();
        let tokens = tokenizer.text("Do it for me: baa now 12").unwrap();
        let pieces: Vec<_> = tokens.chunks(1).map(|token| tokenizer.decode(token)).collect();
        assert_eq!(pieces, ["Do it for me:", " ", "b", "a", "a", " now", " ", "1", "2"]);
        let stored = tokenizers::Tokenizer::from_bytes(tokenizer.to_json().unwrap()).unwrap();
        let theirs = stored.encode("Do it for me: baa now 12", false).unwrap();
        assert!(theirs.get_ids().iter().map(|&id| id as usize).eq(tokens), "an export has the same tokens");
        let odd = "naïve\t🙂  <end of answer>\n";
        assert_eq!(tokenizer.decode(&tokenizer.text(odd).unwrap()), odd);
    }
}
