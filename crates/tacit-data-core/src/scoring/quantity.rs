//! An expression with its unit, such as `12 cm^2` or `40%`.

use super::arithmetic::{self, Expression};
use super::number::Number;
use crate::pattern::pattern;

/// Each unit's usual spellings, in the singular.
const UNITS: [&[&str]; 27] = [
    &["%", "percent"],
    &["degree", "deg"],
    &["mm", "millimeter", "millimetre"],
    &["cm", "centimeter", "centimetre"],
    &["m", "meter", "metre"],
    &["km", "kilometer", "kilometre"],
    &["in", "inch", "inche"],
    &["ft", "foot", "feet"],
    &["yd", "yard"],
    &["mi", "mile"],
    &["mg", "milligram"],
    &["g", "gram"],
    &["kg", "kilogram"],
    &["lb", "pound"],
    &["oz", "ounce"],
    &["ml", "milliliter", "millilitre"],
    &["l", "liter", "litre"],
    &["s", "sec", "second"],
    &["min", "minute"],
    &["h", "hr", "hour"],
    &["day"],
    &["week"],
    &["month"],
    &["year", "yr"],
    &["dollar", "usd"],
    &["cent"],
    &["mph"],
];
const SCALES: [(&str, i64); 4] =
    [("hundred", 100), ("thousand", 1_000), ("million", 1_000_000), ("billion", 1_000_000_000)];
/// After a number, these change its value or its sense, and are no unit.
const NO_UNITS: [&str; 13] =
    ["or", "not", "squared", "cubed", "factorial", "half", "halves", "thirds", "quarters", "pi", "i", "x", "y"];

#[derive(Clone, Debug)]
pub struct Quantity {
    pub expression: Expression,
    /// Empty for none.
    unit: String,
    /// The value with its unit read as variables, as in `5m`.
    with_letters: Option<Number>,
}

fn known_unit(word: &str) -> Option<&'static str> {
    let word = word.to_lowercase();
    let singular = word.strip_suffix('s').filter(|rest| rest.len() > 1).unwrap_or(&word);
    UNITS.iter().find(|names| names.contains(&singular)).map(|names| names[0])
}

/// Whether a word is a unit such as `cm^2` or `km/h`.
pub fn is_unit(word: &str) -> bool {
    known_unit(word.split(['^', '/']).next().unwrap_or_default().trim_end_matches(['.', ','])).is_some()
}

/// Whether a word after a number bears on its value: a unit, or a word such as "million" or "squared".
pub fn changes_number(word: &str) -> bool {
    let is_function = NO_UNITS.contains(&word) && word != "not";
    (is_unit(word) && word != "in") || is_function || SCALES.iter().any(|(name, _)| *name == word)
}

impl Quantity {
    /// A prediction may have any words after its number. In an expected answer, such words may be the point.
    pub fn parse(text: &str, any_words: bool) -> Option<Self> {
        let bare = arithmetic::evaluate(text);
        let with_letters = bare.as_ref().map(|expression| expression.value.clone());
        match Self::with_unit(text, any_words) {
            Some(quantity) => Some(Self { with_letters, ..quantity }),
            None => Some(Self { expression: bare?, unit: String::new(), with_letters }),
        }
    }

    fn with_unit(text: &str, any_words: bool) -> Option<Self> {
        let form = pattern!(r"^(.*?(?:[0-9})]|\\pi\b))(\s*/?)\(?((?:%|\pL+)(?:\^\{?[23]\}?|[\pL\s/.'])*)\)?$");
        let parts = form.captures(text.trim())?;
        let mut expression = arithmetic::evaluate(&parts[1])?;
        let mut words: Vec<_> = parts[3].split(|symbol: char| !symbol.is_alphabetic() && symbol != '%').collect();
        words.retain(|word| !word.is_empty() && !["square", "sq", "cubic"].contains(word));
        if let Some((_, scale)) = SCALES.iter().find(|(name, _)| words.first() == Some(name)) {
            expression.value = expression.value.times(&Number::whole(*scale));
            words.remove(0);
        }
        let Some(&first) = words.first() else {
            return Some(Self { expression, unit: String::new(), with_letters: None });
        };
        let is_rate = parts[2].ends_with('/');
        let is_apart = !parts[2].is_empty() && (first.len() > 2 || words.len() > 1);
        let is_plural = words.len() == 1 && first.ends_with('s') && first.starts_with(char::is_lowercase);
        let is_ordinal = ["st", "nd", "rd", "th"].contains(&first);
        let is_word = (is_apart && (any_words || is_plural)) || (any_words && (is_ordinal || !first.is_ascii()));
        // `5M` is five million.
        let known = known_unit(first)
            .filter(|_| first != "M" && (first.len() > 1 || !is_rate) && (any_words || words.len() <= 3));
        let unit = known.or(is_word.then_some(first.trim_end_matches('s'))).filter(|_| !NO_UNITS.contains(&first))?;
        Some(Self { expression, unit: if is_rate { String::new() } else { unit.to_lowercase() }, with_letters: None })
    }

    /// A missing unit matches any. A percentage matches both its number and its fraction.
    pub fn equals(&self, expected: &Self) -> bool {
        let [own, other] = [self, expected].map(|quantity| &quantity.expression.value);
        let hundredth = |number: &Number| number.over(&Number::whole(100));
        let are_letters_equal = self.with_letters.as_ref().zip(expected.with_letters.as_ref());
        are_letters_equal.is_some_and(|(own, other)| own.equals(other))
            || match (self.unit.as_str(), expected.unit.as_str()) {
                ("%", "") => own.equals(other) || hundredth(own).equals(other),
                ("", "%") => own.equals(other) || own.equals(&hundredth(other)),
                ("", _) | (_, "") => own.equals(other),
                (unit, expected) => unit == expected && own.equals(other),
            }
    }
}
