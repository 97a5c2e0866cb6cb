use rand::RngExt;
use rand::seq::IndexedRandom;
use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, Rng, Task, require_within};

const SIGNS: [&str; 4] = ["+", "-", "*", "/"];
/// The most symbols that the verifier reads. Six numbers with every bracket take 21.
const MAX_SYMBOLS: usize = 64;

/// The settings of [`Countdown`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CountdownConfig {
    /// The numbers that are given, 2 to 6. Default 3.
    pub numbers: usize,
    /// They run from 1 to this. Default 20.
    pub largest: usize,
    /// The target and the intermediate results run from 1 to this, at most 1000. Default 40.
    pub largest_result: usize,
}

impl Default for CountdownConfig {
    fn default() -> Self {
        Self { numbers: 3, largest: 20, largest_result: 40 }
    }
}

impl CountdownConfig {
    /// The task with these settings.
    pub fn init(&self) -> Result<Countdown> {
        require_within!("countdown.numbers", self.numbers, 2..=6);
        require_within!("countdown.largest_result", self.largest_result, 2..=1000);
        require_within!("countdown.largest", self.largest, 2..=self.largest_result);
        Ok(Countdown(self.clone()))
    }
}

/// Reach a target with each given number used once: `2 3 7 = 20` has the answer `( 3 + 7 ) * 2`.
///
/// A reasoning step is one operation with its result, such as `3 + 7 = 10`. Any expression is right if it has the
/// target's value and divides exactly.
#[derive(Clone, Debug)]
pub struct Countdown(CountdownConfig);

/// An expression that has been read.
struct Term {
    value: i64,
    numbers: Vec<i64>,
    /// Fully bracketed, with the operands of a sum or product in order.
    canonical: String,
}

pub(super) fn apply(a: i64, sign: &str, b: i64) -> Option<i64> {
    match sign {
        "+" => a.checked_add(b),
        "-" => a.checked_sub(b),
        "*" => a.checked_mul(b),
        _ => a.checked_div(b).filter(|quotient| quotient * b == a),
    }
}

type Symbols<'a> = std::iter::Peekable<std::vec::IntoIter<&'a str>>;

fn read(expression: &str) -> Option<Term> {
    let spaced = "()+-*/".chars().fold(expression.to_owned(), |text, sign| text.replace(sign, &format!(" {sign} ")));
    let symbols: Vec<_> = spaced.split_whitespace().take(MAX_SYMBOLS + 1).collect();
    let mut symbols = (symbols.len() <= MAX_SYMBOLS).then_some(symbols)?.into_iter().peekable();
    read_level(&mut symbols, 0).filter(|_| symbols.next().is_none())
}

/// Level 0 is a sum, 1 a product, and 2 a number or a bracket.
fn read_level(symbols: &mut Symbols<'_>, level: usize) -> Option<Term> {
    if level == 2 {
        return match symbols.next()? {
            "(" => read_level(symbols, 0).filter(|_| symbols.next() == Some(")")),
            number => {
                number.parse().ok().map(|value| Term { value, numbers: vec![value], canonical: value.to_string() })
            }
        };
    }
    let mut left = read_level(symbols, level + 1)?;
    while let Some(sign) = symbols.next_if(|symbol| SIGNS[2 * level..][..2].contains(symbol)) {
        let right = read_level(symbols, level + 1)?;
        let mut operands = [left.canonical, right.canonical];
        if ["+", "*"].contains(&sign) {
            operands.sort();
        }
        left = Term {
            value: apply(left.value, sign, right.value)?,
            numbers: [left.numbers, right.numbers].concat(),
            canonical: format!("( {} {sign} {} )", operands[0], operands[1]),
        };
    }
    Some(left)
}

/// A problem's numbers in order, and its target.
fn read_problem(problem: &str) -> Option<(Vec<i64>, i64)> {
    let (numbers, target) = problem.split_once('=')?;
    let mut numbers: Vec<i64> = numbers.split_whitespace().map(|number| number.parse().ok()).collect::<Option<_>>()?;
    numbers.sort_unstable();
    Some((numbers, target.trim().parse().ok()?))
}

impl Task for Countdown {
    fn generate(&self, rng: &mut Rng) -> Example {
        let CountdownConfig { numbers, largest, largest_result } = self.0;
        let mut given: Vec<i64> = (0..numbers).map(|_| rng.random_range(1..=largest as i64)).collect();
        given.sort_unstable();
        let mut pool: Vec<_> = given.iter().map(|&number| (number, number.to_string())).collect();
        let mut steps = Vec::new();
        while pool.len() > 1 {
            let mut pair = [0, 1].map(|_| pool.swap_remove(rng.random_range(0..pool.len())));
            // The larger comes first, so a solution has one spelling. Equal numbers can always be divided.
            pair.sort_by(|a, b| b.cmp(a));
            let [(a, left), (b, right)] = pair;
            let allowed = |sign| Some((sign, apply(a, sign, b).filter(|it| (1..=largest_result as i64).contains(it))?));
            let choices: Vec<_> = SIGNS.into_iter().filter_map(allowed).collect();
            let &(sign, result) = choices.choose(rng).expect("a difference or a quotient is in range");
            steps.push(format!("{a} {sign} {b} = {result}"));
            let expression = format!("{left} {sign} {right}");
            pool.push((result, if pool.is_empty() { expression } else { format!("( {expression} )") }));
        }
        let (target, answer) = pool.remove(0);
        let given = given.iter().map(i64::to_string).collect::<Vec<_>>();
        Example::new(format!("{} = {target}", given.join(" ")), answer).with_steps(steps)
    }

    fn verify(&self, problem: &str, answer: &str) -> bool {
        read_problem(problem).zip(read(answer)).is_some_and(|((numbers, target), mut term)| {
            term.numbers.sort_unstable();
            (term.numbers, term.value) == (numbers, target)
        })
    }

    fn symbols(&self) -> Vec<String> {
        (1..=self.0.largest_result)
            .map(|number| number.to_string())
            .chain("+-*/=()".chars().map(String::from))
            .collect()
    }

    fn is_spaced(&self) -> bool {
        true
    }

    /// Answers that only swap the operands of a sum or a product, or differ in spare brackets, are one.
    fn canonical(&self, answer: &str) -> String {
        read(answer).map_or_else(|| answer.into(), |term| term.canonical)
    }

    fn typed(&self, text: &str) -> Result<String> {
        let CountdownConfig { numbers: count, largest, largest_result } = self.0;
        let fits = |(numbers, target): &(Vec<i64>, i64)| {
            numbers.len() == count
                && numbers.iter().all(|number| (1..=largest as i64).contains(number))
                && (1..=largest_result as i64).contains(target)
        };
        let (numbers, target) = read_problem(&text.replace(',', " ")).filter(fits).ok_or_else(|| {
            tacit_core::Error::Input(format!(
                "give {count} numbers from 1 to {largest}, then = and a target from 1 to {largest_result}"
            ))
        })?;
        Ok(format!("{} = {target}", numbers.iter().map(i64::to_string).collect::<Vec<_>>().join(" ")))
    }
}
