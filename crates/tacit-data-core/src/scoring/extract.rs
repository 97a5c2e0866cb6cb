//! Finds the final answer in a model's output.

use super::latex;
use crate::pattern::pattern;

pub const THINK: [&str; 2] = ["<think>", "</think>"];

/// How a text points at its final answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// `\boxed{…}`, which holds the answer and nothing else.
    Boxed,
    /// `####`, `<answer>` or "the answer is", which the answer comes right after.
    Phrase,
    None,
}

#[derive(Debug)]
pub struct FinalAnswer {
    pub text: String,
    pub mark: Mark,
}

/// With each run of white space as one space.
pub fn spaced(text: &str) -> String {
    text.split_whitespace().collect::<Vec<_>>().join(" ")
}

/// What follows a think block, or all of a text without one. `None` if the block never ends.
pub fn after_thinking(text: &str) -> Option<&str> {
    match text.rsplit_once(THINK[1]) {
        Some((_, rest)) => Some(rest),
        None => Some(text).filter(|text| !text.trim_start().starts_with(THINK[0])),
    }
}

/// The contents of the last `\boxed{}`. Boxes with only a comma, "and" or "or" between them are one list.
pub fn boxed(text: &str) -> Option<String> {
    let mut items = Vec::new();
    let mut end = 0;
    for command in pattern!(r"\\(boxed|fbox)(\s*\{|\s+)").find_iter(text) {
        if command.start() < end {
            continue;
        }
        let rest = &text[command.end()..];
        let length = match command.as_str().ends_with('{') {
            true => latex::closing_brace(rest)?,
            false => rest.find(['$', '\n']).unwrap_or(rest.len()),
        };
        let between = text[end..command.start()].trim_start_matches('}');
        if !pattern!(r"^([\s$,;]|\\[()]|and|or|\\q?quad|\\text\{\s*(and|or)\s*\})*$").is_match(between) {
            items.clear();
        }
        let item = rest[..length].trim();
        if items.last() != Some(&item) {
            items.push(item);
        }
        end = command.end() + length;
    }
    Some(items.join(", ")).filter(|list| !list.is_empty())
}

impl FinalAnswer {
    pub fn unmarked(text: &str) -> Self {
        Self { text: text.trim().into(), mark: Mark::None }
    }

    /// `None` if the text ends inside its think block.
    pub fn of(text: &str) -> Option<Self> {
        let mut text = after_thinking(text)?;
        let tagged = text.rsplit_once("<answer>").map(|(_, rest)| rest.split("</answer>").next().unwrap_or(rest));
        text = tagged.unwrap_or(text);
        if let Some(text) = boxed(text) {
            return Some(Self { text, mark: Mark::Boxed });
        }
        let phrase =
            pattern!(r"(?i)####|\b(answer|correct (option|choice))\**( is\b\**( *:)?| *:)\**|答案[是为][:：]?");
        let line_after = |found: regex::Match<'_>| text[found.end()..].trim_start().lines().next();
        Some(match phrase.find_iter(text).last().and_then(line_after).or(tagged) {
            Some(line) => Self { text: line.trim().into(), mark: Mark::Phrase },
            None => Self::unmarked(text),
        })
    }

    /// The answer as text, without what a sentence or a box puts around it.
    pub fn as_text(&self) -> String {
        spaced(&match self.mark {
            Mark::Boxed => latex::plain(&self.text),
            Mark::Phrase => self.first_sentence().trim_matches(['*', '"', '`', '$']).into(),
            Mark::None => self.text.clone(),
        })
    }

    fn first_sentence(&self) -> &str {
        self.text.split(". ").next().unwrap_or_default().trim_end_matches('.')
    }

    /// Whether it is this text. A marked answer may differ in the full stop, and in how LaTeX is spelled.
    pub fn reads(&self, expected: &str) -> bool {
        let is_latex = self.mark == Mark::Boxed || expected.contains(r"\text{") || latex::has_math_command(expected);
        let is_whole_line = || spaced(&self.text).trim_end_matches('.') == expected.trim_end_matches('.');
        self.as_text() == expected
            || (self.mark != Mark::None && is_whole_line())
            || (is_latex && latex::compact(&self.as_text()) == latex::compact(expected))
    }
}
