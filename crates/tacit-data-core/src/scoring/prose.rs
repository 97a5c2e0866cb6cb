//! Finds the mathematics in sentences.

use super::{latex, quantity};
use crate::pattern::pattern;

/// The formulas in prose: each run of words that are numbers, operators or LaTeX, with the word after it as its unit.
///
/// A formula is never cut, so `1/2` and `x + 2` do not end in the number 2.
pub fn formulas(text: &str) -> Vec<String> {
    let is_operator = |word: &str| pattern!(r"^([-+*/^=<>()\[\]{}&%×÷−≤≥]+|x)$").is_match(word);
    let is_math = |word: &str| word.contains(|symbol: char| symbol.is_numeric() || "\\π".contains(symbol));
    // Text in some scripts has no spaces around its numbers.
    let text =
        pattern!(r"[\p{Han}\p{Hiragana}\p{Katakana}\p{Hangul}，。：]+|\*\*(\s|$)|(^|\s)\*\*").replace_all(text, " ");
    let text = text.replace(">>", ">> then ").replace('≈', "=");
    let mut formulas = Vec::new();
    for sentence in pattern!(r"\n|[.:;!?](\s|$)").split(&text) {
        let sentence = latex::plain(sentence).replace('$', " ");
        let words: Vec<_> = sentence.split_whitespace().collect();
        let is_part = |at: usize| {
            let is_beside_operator =
                [at.wrapping_sub(1), at + 1].iter().any(|&at| words.get(at).is_some_and(|word| is_operator(word)));
            let is_variable = words[at].len() == 1 && is_beside_operator && !quantity::is_unit(words[at]);
            !quantity::is_unit(words[at]) && (is_math(words[at]) || is_operator(words[at])) || is_variable
        };
        let places: Vec<_> = (0..words.len()).collect();
        for run in places.chunk_by(|&a, &b| is_part(a) == is_part(b)).filter(|run| is_part(run[0])) {
            let formula = run.iter().map(|&at| words[at]).collect::<Vec<_>>().join(" ");
            let formula = pattern!(r"^([=*] *|- +)|[ =(]+$").replace_all(&formula, "");
            let next = words.get(run[run.len() - 1] + 1).map(|word| word.trim_end_matches([',', ')']));
            let next = next.filter(|word| quantity::changes_number(word) && !formula.ends_with(','));
            let formula = if formula.contains('(') == formula.contains([')', ']']) {
                &formula
            } else {
                formula.trim_matches(['(', ')'])
            };
            formulas.extend(is_math(formula).then(|| format!("{formula} {}", next.unwrap_or_default())));
        }
    }
    formulas
}
