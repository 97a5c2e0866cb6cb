//! A mathematical answer: a quantity, or a list, tuple, interval, matrix or equation of them.

use std::fmt;

use super::arithmetic::MAX_DEPTH;
use super::extract::{FinalAnswer, Mark};
use super::latex;
use super::prose::formulas;
use super::quantity::Quantity;
use crate::pattern::pattern;

/// A longer answer has no value, and is compared as text.
const MAX_BYTES: usize = 1000;
const RELATIONS: [&str; 7] = ["=", r"\in ", r"\le", r"\ge", r"\ne", "<", ">"];
const BRACKETS: [(&str, &str); 5] = [("(", ")"), ("(", "]"), ("[", ")"), ("[", "]"), (r"\{", r"\}")];

#[derive(Clone, Debug)]
pub enum Value {
    Quantity(Box<Quantity>, String),
    /// A single variable, or infinity.
    Symbol(String),
    /// What joins or encloses the items, and the items.
    Group(String, Vec<Value>),
}

/// Splits at each of `marks` that is outside all brackets, and returns the pieces and the marks that were found.
fn split<'a>(text: &'a str, marks: &[&'static str]) -> (Vec<&'a str>, String) {
    let mut pieces = Vec::new();
    let mut found = String::new();
    let mut start = 0;
    let mut depth = 0;
    for (at, symbol) in text.char_indices() {
        depth += i32::from("([{".contains(symbol)) - i32::from(")]}".contains(symbol));
        if let Some(mark) = marks.iter().find(|mark| depth == 0 && at >= start && text[at..].starts_with(**mark)) {
            pieces.push(&text[start..at]);
            found.push_str(mark);
            start = at + mark.len();
        }
    }
    pieces.push(&text[start..]);
    (pieces, found)
}

impl Value {
    /// An example's answer as a value. `None` for words, and for arithmetic that is left undone on purpose.
    pub fn expected(text: &str) -> Option<Self> {
        let has_math = text.contains(|symbol: char| symbol.is_ascii_digit() || "\\π½¼¾".contains(symbol));
        Self::whole(text, false).filter(|value| has_math && !value.is_unevaluated())
    }

    /// The value that a prediction gives. Of `4 * 250 = 1000` that is the last side, unless an equation is expected.
    pub fn predicted(answer: &FinalAnswer, expected: &Self) -> Option<Self> {
        let value = Self::within(answer)?;
        Some(if expected.is_equation() { value } else { value.solved() })
    }

    /// All of an answer if that is a value. Otherwise the first formula after its mark, or without a mark the last.
    pub fn within(answer: &FinalAnswer) -> Option<Self> {
        let whole =
            Self::whole(&answer.text, true).filter(|_| answer.mark == Mark::Boxed || !answer.text.contains('\n'));
        whole.or_else(|| {
            let mut formulas = formulas(&answer.text);
            let formula = match answer.mark {
                Mark::Boxed => None,
                Mark::Phrase => formulas.into_iter().next(),
                Mark::None => formulas.pop(),
            };
            let formula = formula?;
            // What leads up to a result is often loosely written, as in `3 x $5/day = $15`.
            Self::whole(&formula, true).or_else(|| Self::whole(pattern!("[^<>!]=").split(&formula).last()?, true))
        })
    }

    fn whole(text: &str, any_words: bool) -> Option<Self> {
        let text = latex::normalised(Some(text).filter(|text| text.len() <= MAX_BYTES)?);
        let is_grouped = any_words && pattern!(r"^-?[1-9][0-9]{0,2}( [0-9]{3})+$").is_match(&text);
        Self::parse(&if is_grouped { text.replace(' ', "") } else { text }, any_words, 0)
    }

    fn parse(text: &str, any_words: bool, depth: usize) -> Option<Self> {
        let text = text.trim();
        let group = |kind: &str, items: Vec<&str>| {
            let items = items.into_iter().map(|item| Self::parse(item, any_words, depth + 1));
            Some(Self::Group(kind.into(), items.collect::<Option<_>>()?))
        };
        if depth > MAX_DEPTH {
            return None;
        } else if pattern!(r"^([-+]?\\infty|[a-zA-Z]|[a-z]\([a-z]\))$").is_match(text) {
            return Some(Self::Symbol(text.trim_start_matches('+').into()));
        } else if let Some(matrix) = pattern!(r"(?s)^\\begin\{[pb]?matrix\}(.*)\\end\{[pb]?matrix\}$").captures(text) {
            let (cells, shape) = split(matrix[1].trim().trim_end_matches(r"\\"), &["&", r"\\"]);
            return group(&format!("matrix {shape}"), cells);
        }
        // The commas of 1,000 part no list.
        let ungrouped = pattern!(r"[0-9.]+(,[0-9]+)+").replace_all(text, |found: &regex::Captures<'_>| {
            let is_number = pattern!(r"^[1-9][0-9]{0,2}(,[0-9]{3})+$").is_match(&found[0]);
            if is_number { found[0].replace(',', "\u{1}") } else { found[0].into() }
        });
        for (marks, kind) in [(&[","][..], Some(",")), (&RELATIONS, None), (&[r"\cup"], Some("union"))] {
            let (pieces, found) = split(&ungrouped, marks);
            if pieces.len() > 1 {
                let pieces: Vec<_> = pieces.iter().map(|piece| piece.replace('\u{1}', ",")).collect();
                return group(kind.unwrap_or(&found), pieces.iter().map(String::as_str).collect());
            }
        }
        for (open, close) in BRACKETS {
            let inner = text.strip_prefix(open).and_then(|rest| rest.strip_suffix(close));
            let items = inner.map_or(Vec::new(), |inner| split(inner, &[","]).0);
            if items.len() > 1 || (open == r"\{" && inner.is_some()) {
                return group(&format!("{open}{close}"), items);
            }
        }
        if let Some((before, after)) = text.split_once(r"\pm").filter(|(_, after)| !after.contains(r"\pm")) {
            return group(",", vec![&format!("{before}+{after}"), &format!("{before}-{after}")]);
        }
        Quantity::parse(text, any_words).map(|quantity| Self::Quantity(quantity.into(), text.into()))
    }

    fn is_unevaluated(&self) -> bool {
        match self {
            Self::Quantity(quantity, _) => quantity.expression.is_unevaluated,
            Self::Symbol(_) => false,
            Self::Group(_, items) => items.iter().any(Self::is_unevaluated),
        }
    }

    /// Whether it only repeats a calculation that the question asks for.
    pub fn is_copied_from(&self, prompt: &str) -> bool {
        let Self::Quantity(_, text) = self else { return false };
        self.is_unevaluated() && latex::compact(prompt).contains(&latex::compact(text))
    }

    fn is_equation(&self) -> bool {
        matches!(self, Self::Group(kind, _) if kind.starts_with('=') || kind == RELATIONS[1])
    }

    /// The last side of each equation.
    fn solved(self) -> Self {
        match self {
            Self::Group(kind, mut sides) if kind.chars().all(|mark| mark == '=') || kind == RELATIONS[1] => {
                sides.pop().expect("an equation has sides")
            }
            Self::Group(kind, items) if kind == "," => Self::Group(kind, items.into_iter().map(Self::solved).collect()),
            other => other,
        }
    }

    pub fn equals(&self, expected: &Self, in_any_order: bool) -> bool {
        match (self, expected) {
            (Self::Quantity(own, _), Self::Quantity(expected, _)) => own.equals(expected),
            // One value may be given in two spellings.
            (Self::Group(kind, own), Self::Quantity(..)) if in_any_order && kind == "," => {
                own.iter().all(|own| own.equals(expected, false))
            }
            (Self::Symbol(own), Self::Symbol(expected)) => own == expected,
            // `5` answers `x = 5`.
            (_, Self::Group(_, sides)) if expected.is_equation() && !self.is_equation() => {
                matches!(&sides[..], [Self::Symbol(_), side] if self.equals(side, in_any_order))
            }
            (Self::Group(kind, own), Self::Group(other, expected)) if own.len() == expected.len() => {
                let is_set = |kind: &str| kind == r"\{\}" || (in_any_order && kind == ",");
                if (is_set(kind) && is_set(other)) || (kind == other && ["union", "="].contains(&kind.as_str())) {
                    let mut left: Vec<_> = own.iter().collect();
                    let mut take = |item| left.iter().position(|own| own.equals(item, false)).map(|at| left.remove(at));
                    expected.iter().all(|item| take(item).is_some())
                } else {
                    kind == other && own.iter().zip(expected).all(|(own, item)| own.equals(item, false))
                }
            }
            _ => false,
        }
    }
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Quantity(quantity, _) => quantity.expression.value.fmt(f),
            Self::Symbol(name) => name.fmt(f),
            Self::Group(kind, items) => {
                write!(f, "{kind}[{}]", items.iter().map(Self::to_string).collect::<Vec<_>>().join("; "))
            }
        }
    }
}
