use serde::{Deserialize, Serialize};
use tacit_core::Example;

/// How a prediction is compared with a file's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Scoring {
    /// `choice` for a question with choices, `number` where the answer is one, and otherwise `exact`.
    Auto,
    /// The same text, but for runs of white space.
    Exact,
    /// The same last number: 1,000 = 1000 = $1000.0.
    Number,
    /// The same option, named by its letter or written out.
    Choice,
}

impl Scoring {
    /// `answer` in a form that is equal for answers that count as the same; `None` if it is no answer.
    pub fn canonical(self, example: &Example, answer: &str) -> Option<String> {
        match self {
            Self::Auto if !example.choices.is_empty() => Self::Choice.canonical(example, answer),
            Self::Auto if is_number(&example.answer) => Self::Number.canonical(example, answer),
            Self::Auto | Self::Exact => Some(spaced(answer)),
            Self::Number => last_number(answer).map(|(_, number)| number),
            Self::Choice => choice(&example.choices, &spaced(answer)),
        }
    }

    /// Whether `prediction` counts as the example's answer.
    pub fn accepts(self, example: &Example, prediction: &str) -> bool {
        let predicted = self.canonical(example, prediction);
        predicted.is_some() && predicted == self.canonical(example, &example.answer)
    }
}

fn spaced(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

fn is_number(text: &str) -> bool {
    let bare = text.trim().trim_start_matches(['$', '€', '£', '+']).trim_end_matches(['.', '%']);
    last_number(bare).is_some_and(|(length, _)| length == bare.len())
}

/// The last number's length in `text`, and its plainest spelling. Digits stay text, so none is rounded.
fn last_number(text: &str) -> Option<(usize, String)> {
    let bytes = text.as_bytes();
    let mut at = 0;
    let mut last = None;
    let digits = |from: usize| bytes.iter().skip(from).take_while(|byte| byte.is_ascii_digit()).count();
    while at < bytes.len() {
        let start = at;
        let whole_digits = digits(at);
        at += whole_digits;
        while (1..=3).contains(&whole_digits) && bytes.get(at) == Some(&b',') && digits(at + 1) == 3 {
            at += 4;
        }
        let point = at;
        if bytes.get(at) == Some(&b'.') && digits(at + 1) > 0 {
            at += 1 + digits(at + 1);
        }
        if at == start {
            at += 1;
            continue;
        }
        let whole = text[start..point].replace(',', "");
        let whole = whole.trim_start_matches('0');
        let fraction = text[point..at].trim_end_matches('0').trim_end_matches('.');
        // In "3-4" the dash is no sign.
        let before = text[..start].trim_end_matches('$');
        let signed = before.strip_suffix(['-', '−']).filter(|rest| !rest.ends_with(char::is_alphanumeric));
        let sign = if signed.is_some() && !(whole.is_empty() && fraction.is_empty()) { "-" } else { "" };
        last = Some((
            at - signed.map_or(start, str::len),
            format!("{sign}{}{fraction}", if whole.is_empty() { "0" } else { whole }),
        ));
    }
    last
}

fn choice(choices: &[String], answer: &str) -> Option<String> {
    let mut characters = answer.trim_start_matches('(').chars();
    let letter = characters.next().filter(char::is_ascii_alphabetic).map(|letter| letter.to_ascii_uppercase());
    let letter = letter.filter(|_| characters.next().is_none_or(|next| ".):".contains(next)));
    let written_out = || {
        ('A'..='Z').zip(choices).find(|(_, choice)| spaced(choice).eq_ignore_ascii_case(answer)).map(|found| found.0)
    };
    letter
        .filter(|&letter| choices.is_empty() || usize::from(letter as u8 - b'A') < choices.len())
        .or_else(written_out)
        .map(String::from)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[track_caller]
    fn check(example: Example, right: &[&str], wrong: &[&str]) {
        right.iter().for_each(|text| assert!(Scoring::Auto.accepts(&example, text), "{text} is right"));
        wrong.iter().for_each(|text| assert!(!Scoring::Auto.accepts(&example, text), "{text} is wrong"));
    }

    #[test]
    fn numbers_match_however_they_are_spelled() {
        let number = |answer| Example::new("?", answer);
        check(
            number("1,000"),
            &["1000", " 1000.0", "$1,000.00", "So 4 * 250 = 1000."],
            &["100", "1.000", "10,00", "-1000", "1000 or 2", ""],
        );
        check(number("-0.50"), &["-.5", "−0.5", "-$0.50"], &["0.5", "3-0.5"]);
        check(number("12345678901234567890"), &["12,345,678,901,234,567,890"], &["12345678901234567891"]);
        assert!(!Scoring::Exact.accepts(&number("1000"), "1,000"));
    }

    #[test]
    fn text_must_match_whole() {
        check(
            Example::new("?", "Tom is a wumpus."),
            &[" Tom  is a wumpus.\n"],
            &["Tom is a wumpus", "tom is a wumpus."],
        );
        check(Example::new("?", "1 2 3"), &["1 2 3"], &["3", "9 9 3"]);
    }

    #[test]
    fn a_choice_is_named_or_written_out() {
        let mut example = Example::new("?", "B");
        example.choices = vec!["a cat".into(), "a dog".into()];
        check(example, &["B", "(b)", "B. a dog", "A dog"], &["A", "a cat", "Both", "C", ""]);
    }
}
