//! Whether a prediction is right: its final answer is extracted, and compared as a value, a choice or a text.

mod arithmetic;
mod choice;
pub(crate) mod extract;
mod latex;
mod number;
mod prose;
mod quantity;
mod rouge;
mod tool_calls;
mod value;

use extract::{FinalAnswer, Mark, spaced};
pub use rouge::Rouge;
use serde::{Deserialize, Serialize};
use tacit_core::Example;
use value::Value;

/// How a prediction is compared with a file's answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Scoring {
    /// The final answer, as a `choice` or a `number` where the example's answer is one, and otherwise as text.
    Auto,
    /// The same text as a whole, but for runs of white space.
    Exact,
    /// A final answer of the same value: 3/4 = 0.75 = 75% = `\frac{3}{4}`.
    Number,
    /// The same option, named by its letter or written out.
    Choice,
}

/// What a prediction must match.
enum Expected {
    Whole,
    Text(String),
    Value(Value),
    Choice(Option<char>),
}

impl Scoring {
    /// `answer` in a form that is equal for answers that count as the same; `None` if it is no answer.
    pub fn canonical(self, example: &Example, answer: &str) -> Option<String> {
        if self != Self::Exact && !example.tool_calls.is_empty() {
            return tool_calls::canonical(answer);
        }
        match self.expected(example, &example.answer) {
            Expected::Whole => Some(spaced(answer)),
            Expected::Text(_) => Some(FinalAnswer::of(answer)?.as_text()),
            Expected::Value(expected) => Some(Value::predicted(&FinalAnswer::of(answer)?, &expected)?.to_string()),
            Expected::Choice(_) => choice::named(&example.choices, &FinalAnswer::of(answer)?).map(String::from),
        }
    }

    /// Whether `prediction` counts as the example's answer, or as one of its other accepted answers.
    pub fn accepts(self, example: &Example, prediction: &str) -> bool {
        if self != Self::Exact && !example.tool_calls.is_empty() {
            return tool_calls::are_made(&example.tool_calls, prediction);
        }
        let answer = example.plain_answer();
        let mut answers = std::iter::once(&answer).chain(&example.other_answers);
        answers.any(|answer| self.matches(example, answer, prediction))
    }

    /// Whether the example's answer is compared as text, for which [`Rouge`] gives partial credit.
    pub fn compares_text(self, example: &Example) -> bool {
        matches!(self.expected(example, &example.answer), Expected::Whole | Expected::Text(_))
    }

    fn expected(self, example: &Example, answer: &str) -> Expected {
        // A worked solution stands for its boxed result. Other marks are only a reader's to interpret.
        let answer_alone = match FinalAnswer::of(answer) {
            Some(found) if found.mark == Mark::Boxed || self == Self::Number => found,
            _ => FinalAnswer::unmarked(extract::after_thinking(answer).unwrap_or(answer)),
        };
        let is_choice = !example.choices.is_empty() || choice::is_letter(&answer_alone.text);
        let as_value = match self {
            Self::Exact => return Expected::Whole,
            Self::Choice => return Expected::Choice(choice::named(&example.choices, &answer_alone)),
            Self::Auto if is_choice => return Expected::Choice(choice::named(&example.choices, &answer_alone)),
            Self::Auto => Value::expected(&answer_alone.text),
            Self::Number => Value::expected(&answer_alone.text).or_else(|| Value::within(&answer_alone)),
        };
        as_value.map_or_else(|| Expected::Text(answer_alone.as_text()), Expected::Value)
    }

    fn matches(self, example: &Example, answer: &str, prediction: &str) -> bool {
        let is_verbatim = spaced(prediction) == spaced(answer);
        match (self.expected(example, answer), FinalAnswer::of(prediction)) {
            (Expected::Choice(None), _) => false,
            _ if is_verbatim => true,
            (Expected::Whole, _) | (_, None) => false,
            (Expected::Text(text), Some(found)) => {
                extract::after_thinking(prediction).is_some_and(|whole| spaced(whole) == text) || found.reads(&text)
            }
            (Expected::Choice(letter), Some(found)) => {
                let is_case_kept = self == Self::Choice || !example.choices.is_empty() || choice::is_capital(&found);
                is_case_kept && choice::named(&example.choices, &found) == letter
            }
            (Expected::Value(expected), Some(found)) => Value::predicted(&found, &expected).is_some_and(|value| {
                // Boxed solutions come in any order, but a bare list may be a path.
                value.equals(&expected, found.mark == Mark::Boxed) && !value.is_copied_from(&example.prompt)
            }),
        }
    }
}
