//! Evaluates one expression, in plain text or in LaTeX that has been normalised.

use std::f64::consts::{E, LN_10, PI};

use num_complex::Complex64;

use super::number::Number;
use crate::pattern::pattern;

/// The most levels of brackets, fractions, roots and powers.
pub const MAX_DEPTH: usize = 32;

type Function = fn(Complex64) -> Complex64;

const FUNCTIONS: [(&str, Function); 12] = [
    ("sin", Complex64::sin),
    ("cos", Complex64::cos),
    ("tan", Complex64::tan),
    ("cot", |x| x.tan().inv()),
    ("sec", |x| x.cos().inv()),
    ("csc", |x| x.sin().inv()),
    ("arcsin", Complex64::asin),
    ("arccos", Complex64::acos),
    ("arctan", Complex64::atan),
    ("exp", Complex64::exp),
    ("ln", Complex64::ln),
    ("log", |x| x.ln() / LN_10),
];
const GREEK: [&str; 10] = ["alpha", "beta", "gamma", "delta", "theta", "lambda", "mu", "sigma", "phi", "omega"];

#[derive(Clone, Debug)]
pub struct Expression {
    pub value: Number,
    /// Whether it has arithmetic on plain numbers that is still to be done, as in `6 * 7`. A date looks like that too.
    pub is_unevaluated: bool,
}

/// `None` unless all of `text` is an expression with a value.
pub fn evaluate(text: &str) -> Option<Expression> {
    let mut parser = Parser { rest: text, depth: 0, is_unevaluated: false };
    let value = parser.sum().filter(Number::is_defined)?;
    parser.rest.trim().is_empty().then_some(Expression { value, is_unevaluated: parser.is_unevaluated })
}

struct Parser<'a> {
    rest: &'a str,
    depth: usize,
    is_unevaluated: bool,
}

impl<'a> Parser<'a> {
    fn eat(&mut self, start: &str) -> bool {
        self.rest.trim_start().strip_prefix(start).map(|rest| self.rest = rest).is_some()
    }

    fn take(&mut self, pattern: &regex::Regex) -> Option<regex::Captures<'a>> {
        let text = self.rest.trim_start();
        pattern.captures(text).inspect(|found| self.rest = &text[found[0].len()..])
    }

    fn nested(&mut self, parse: impl FnOnce(&mut Self) -> Option<Number>) -> Option<Number> {
        self.depth += 1;
        let value = if self.depth > MAX_DEPTH { None } else { parse(self) };
        self.depth -= 1;
        value
    }

    fn sum(&mut self) -> Option<Number> {
        let mut sum = self.product()?;
        while self.rest.trim_start().starts_with(['+', '-']) {
            let term = self.product()?;
            self.is_unevaluated |= sum.is_exact() && term.is_exact();
            sum = sum.plus(&term);
        }
        Some(sum)
    }

    fn product(&mut self) -> Option<Number> {
        let mut product = self.signed()?;
        for count in 1.. {
            let is_scientific = pattern!(r"^\s*\*\s*10\s*\^").is_match(self.rest);
            let divides = self.eat("/");
            let factor = if divides || self.eat("*") {
                self.signed()?
            } else if pattern!(r"^\s*[\\({a-zA-Z]").is_match(self.rest) {
                self.power()?
            } else {
                break;
            };
            let is_one_number = count == 1 && (divides || is_scientific);
            self.is_unevaluated |= product.is_exact() && factor.is_exact() && !is_one_number;
            product = if divides { product.over(&factor) } else { product.times(&factor) };
        }
        Some(product)
    }

    fn signed(&mut self) -> Option<Number> {
        if self.eat("-") {
            Some(self.nested(Self::signed)?.negated())
        } else if self.eat("+") {
            self.nested(Self::signed)
        } else {
            self.power()
        }
    }

    fn power(&mut self) -> Option<Number> {
        let mut base = self.nested(Self::atom)?;
        if self.eat("!") {
            base = base.factorial()?;
        }
        if self.eat("^") || self.eat("**") { Some(base.power(&self.nested(Self::signed)?)) } else { Some(base) }
    }

    fn atom(&mut self) -> Option<Number> {
        for (open, close) in [("(", ")"), ("{", "}"), ("|", "|")] {
            if self.eat(open) {
                let inner = self.sum().filter(|_| self.eat(close))?;
                return Some(if open == "|" { inner.map(|value| value.norm().into()) } else { inner });
            }
        }
        let mixed =
            pattern!(r"^([0-9]+)(?: +([0-9]+)/([0-9]+)| *\\frac *(?:\{([0-9]+)\}|([0-9])) *(?:\{([0-9]+)\}|([0-9])))");
        if let Some(found) = self.take(mixed) {
            let parts: Vec<_> =
                found.iter().skip(1).flatten().flat_map(|part| Number::decimal(part.as_str())).collect();
            return Some(parts[0].plus(&parts[1].over(&parts[2])));
        }
        let number = pattern!(r"^([0-9]{1,3}(?:,[0-9]{3})+(?:\.[0-9]+)?|[0-9]*\.[0-9]+|[0-9]+)(?:[eE]([-+]?[0-9]+))?");
        if let Some(found) = self.take(number) {
            let digits = Number::decimal(&found[1].replace(',', ""))?;
            let exponent = found.get(2).map_or(Ok(0), |exponent| exponent.as_str().parse()).ok()?;
            return Some(digits.times(&Number::whole(10).power(&Number::whole(exponent))));
        }
        let name = self.take(pattern!(r"^(\\)?([a-zA-Z]+)"))?;
        self.named(&name[2], name.get(1).is_some())
    }

    /// A command, a function, a constant, or one or two variables. A longer run of letters is a word.
    fn named(&mut self, name: &str, is_command: bool) -> Option<Number> {
        if let Some((_, function)) = FUNCTIONS.iter().find(|(known, _)| *known == name) {
            let base = if name == "log" && self.eat("_") { self.argument()?.map(function) } else { Number::whole(1) };
            let exponent = if self.eat("^") { self.argument()? } else { Number::whole(1) };
            let is_bracketed = self.rest.trim_start().starts_with(['(', '{']);
            let mut argument = if is_bracketed { self.nested(Self::atom)? } else { self.power()? };
            // As in `\sin 2x`.
            if !is_bracketed && self.rest.starts_with(char::is_alphabetic) {
                argument = argument.times(&self.power()?);
            }
            return Some(argument.map(function).over(&base).power(&exponent));
        }
        match name {
            "frac" => Some(self.argument()?.over(&self.argument()?)),
            "sqrt" if self.eat("[") => {
                let degree = self.sum().filter(|_| self.eat("]"))?;
                Some(self.argument()?.root(&degree))
            }
            "sqrt" if is_command => Some(self.argument()?.root(&Number::whole(2))),
            "sqrt" | "root" => Some(self.nested(Self::atom)?.root(&Number::whole(2))),
            "pi" => Some(Number::constant(PI)),
            _ if GREEK.contains(&name) => Some(Number::variable(name)),
            _ if is_command || name.len() > 2 || ["or", "to", "of", "is", "in"].contains(&name) => None,
            _ => {
                let (first, last) = name.split_at(name.len() - 1);
                let index = self.take(pattern!(r"^_(?:\{(\w+)\}|(\w))")).map(|found| found[0].replace(['{', '}'], ""));
                let mut last = letter(&format!("{last}{}", index.unwrap_or_default()));
                // In `xy^2` the power is that of `y`.
                if !first.is_empty() && self.eat("^") {
                    last = last.power(&self.nested(Self::signed)?);
                }
                Some(if first.is_empty() { last } else { letter(first).times(&last) })
            }
        }
    }

    /// A command's argument, which without braces is one digit or letter.
    fn argument(&mut self) -> Option<Number> {
        match self.take(pattern!("^[0-9a-zA-Z]")) {
            Some(found) => Number::decimal(&found[0]).or_else(|| Some(letter(&found[0]))),
            None => self.nested(Self::atom),
        }
    }
}

fn letter(name: &str) -> Number {
    match name {
        "e" => Number::constant(E),
        "i" => Number::constant(Complex64::I),
        _ => Number::variable(name),
    }
}
