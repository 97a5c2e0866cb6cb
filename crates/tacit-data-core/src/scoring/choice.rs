//! Which option of a multiple-choice question an answer names.

use super::extract::{FinalAnswer, Mark, spaced};
use super::latex;
use crate::pattern::pattern;

/// Whether an expected answer is an option's letter, as `B` or `(B)`.
pub fn is_letter(answer: &str) -> bool {
    pattern!(r"^([A-Z]|\([A-Z]\))$").is_match(&latex::plain(answer))
}

/// Without a list of choices, `b` may be another answer than `B`.
pub fn is_capital(answer: &FinalAnswer) -> bool {
    letter(answer).is_some_and(|letter| letter.is_ascii_uppercase())
}

pub fn named(choices: &[String], answer: &FinalAnswer) -> Option<char> {
    let is_listed = |&letter: &char| choices.is_empty() || usize::from(letter as u8 - b'A') < choices.len();
    let lettered = letter(answer).map(|letter| letter.to_ascii_uppercase()).filter(is_listed);
    let plain = |text: &str| spaced(text).trim_end_matches('.').to_lowercase();
    let is_written = |choice: &String| [plain(&answer.text), plain(&answer.as_text())].contains(&plain(choice));
    let written = ('A'..='Z').zip(choices).find(|(_, choice)| is_written(choice)).map(|(letter, _)| letter);
    // A choice may start like a letter, as "E. coli" does.
    if answer.text.len() > "(A).".len() { written.or(lettered) } else { lettered.or(written) }
}

fn letter(answer: &FinalAnswer) -> Option<char> {
    let text = latex::plain(&answer.text).replace(['*', '$'], "");
    let text = pattern!(r"(?i)^(option|choice) +").replace(text.trim(), "");
    if pattern!(r"^\(?[A-Z]\)?( *[,/] *| +(or|and) +)\(?[A-Z]\b").is_match(&text) {
        return None;
    }
    let alone = pattern!(r"^[(\[]?([A-Za-z])(?:$| is (?:the )?(?:correct|right)|[)\]]|[.:](?:\s|$))").captures(&text);
    // "A" and "I" also start sentences.
    let in_sentence = pattern!(r"^(?:([B-HJ-Z])[,; ]|([AI])(?:[,;]| (?:because|since|as|\(|-)))");
    let found = alone.or_else(|| in_sentence.captures(&text).filter(|_| answer.mark != Mark::None))?;
    found.iter().skip(1).flatten().next()?.as_str().chars().next()
}
