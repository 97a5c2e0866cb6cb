use rand::RngExt;
use serde::{Deserialize, Serialize};
use tacit_core::{Error, Example, Result, Rng, Task, require_within};

use super::countdown::apply;

/// The targets of the public test files for three, four and five numbers.
const HELD_OUT_TARGETS: [[i64; 9]; 3] =
    [[22, 24, 25, 30, 32, 50, 65, 67, 96], [14, 39, 41, 57, 62, 81, 87, 89, 96], [43, 48, 51, 68, 73, 80, 92, 95, 98]];
/// The most numbers that are read of a problem.
const MAX_NUMBERS: usize = 8;

/// The settings of [`Equations`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct EquationsConfig {
    /// The numbers that are given, 3 to 5. Default 4.
    pub numbers: usize,
}

impl Default for EquationsConfig {
    fn default() -> Self {
        Self { numbers: 4 }
    }
}

impl EquationsConfig {
    /// The task with these settings.
    pub fn init(&self) -> Result<Equations> {
        require_within!("countdown4.numbers", self.numbers, 3..=5);
        Ok(Equations(self.numbers))
    }
}

/// Countdown as "Beyond Autoregression" publishes it: `15,44,79,50`, whose last number is the target, has the answer
/// `44-15=29,79-29=50`.
///
/// Nine targets occur in test problems, and in no others. The chain of thought, which that paper lacks, is the
/// sum and the difference of the first two numbers, and then of the next two.
#[derive(Clone, Debug)]
pub struct Equations(usize);

type Equation = (i64, &'static str, i64, i64);

/// Extends `equations` to the first solution of a depth-first search, in the order that the public answers have.
fn solve(pool: &[i64], target: i64, equations: &mut Vec<Equation>) -> bool {
    if let [result] = pool {
        return *result == target;
    }
    let mut rest = [0; MAX_NUMBERS];
    for (first, second) in (0..pool.len()).flat_map(|first| (first + 1..pool.len()).map(move |second| (first, second)))
    {
        let others = (0..pool.len()).filter(|&at| at != first && at != second);
        others.zip(&mut rest).for_each(|(at, place)| *place = pool[at]);
        let [a, b] = [pool[first], pool[second]];
        for (a, sign, b) in [(a, "+", b), (a, "*", b), (a.max(b), "-", a.min(b)), (a.max(b), "/", a.min(b))] {
            let Some(result) = apply(a, sign, b) else { continue };
            rest[pool.len() - 2] = result;
            equations.push((a, sign, b, result));
            if solve(&rest[..pool.len() - 1], target, equations) {
                return true;
            }
            equations.pop();
        }
    }
    false
}

/// The problem with its answer, if it has one.
pub(super) fn solved(numbers: &[i64], target: i64) -> Option<Example> {
    let mut equations = Vec::new();
    solve(numbers, target, &mut equations).then(|| {
        let answer: Vec<_> = equations.iter().map(|(a, sign, b, result)| format!("{a}{sign}{b}={result}")).collect();
        let (pairs, _) = numbers.as_chunks();
        let steps = pairs.iter().map(|[a, b]| format!("{},{},", a + b, a.abs_diff(*b))).collect();
        Example::new(written(numbers, target), answer.join(",")).with_steps(steps)
    })
}

fn written(numbers: &[i64], target: i64) -> String {
    numbers.iter().chain([&target]).map(i64::to_string).collect::<Vec<_>>().join(",")
}

fn whole(text: &str) -> Option<i64> {
    Some(text.trim()).filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()))?.parse().ok()
}

/// The numbers and the target.
fn parse(problem: &str) -> Option<(Vec<i64>, i64)> {
    let mut numbers: Vec<_> = problem.splitn(MAX_NUMBERS + 1, ',').map(whole).collect::<Option<_>>()?;
    let target = numbers.pop()?;
    Some((numbers, target))
}

/// Takes an equation's operands out of `pool`, and puts its result in. `None` if it lacks one, or the equation is false.
fn work(pool: &mut Vec<i64>, equation: &str) -> Option<()> {
    let (left, result) = equation.split_once('=')?;
    let at = left.find(['+', '-', '*', '/'])?;
    let operands = [whole(&left[..at])?, whole(&left[at + 1..])?];
    for operand in operands {
        pool.swap_remove(pool.iter().position(|&number| number == operand)?);
    }
    let result = whole(result)?;
    (apply(operands[0], &left[at..=at], operands[1])? == result).then(|| pool.push(result))
}

impl Equations {
    fn with_target(&self, is_held_out: bool, rng: &mut Rng) -> Example {
        let is_wanted = |target: &i64| HELD_OUT_TARGETS[self.0 - 3].contains(target) == is_held_out;
        let target = std::iter::repeat_with(|| rng.random_range(10..=100)).find(is_wanted).expect("draws never end");
        loop {
            let numbers: Vec<_> = (0..self.0).map(|_| rng.random_range(1..100)).collect();
            if let Some(example) = solved(&numbers, target) {
                return example;
            }
        }
    }
}

impl Task for Equations {
    fn generate(&self, rng: &mut Rng) -> Example {
        self.with_target(false, rng)
    }

    fn generate_test(&self, rng: &mut Rng) -> Example {
        self.with_target(true, rng)
    }

    /// Every equation must be true, and every given number and earlier result must be used exactly once.
    fn verify(&self, problem: &str, answer: &str) -> bool {
        parse(problem).is_some_and(|(mut pool, target)| {
            answer.split(',').try_for_each(|equation| work(&mut pool, equation)).is_some() && pool == [target]
        })
    }

    fn symbols(&self) -> Vec<String> {
        "0123456789+-*/=,".chars().map(String::from).collect()
    }

    fn identity(&self, problem: &str) -> String {
        let Some((mut numbers, target)) = parse(problem) else { return problem.into() };
        numbers.sort_unstable();
        written(&numbers, target)
    }

    fn typed(&self, text: &str) -> Result<String> {
        let (numbers, target) = parse(text).filter(|(numbers, _)| numbers.len() == self.0).ok_or_else(|| {
            Error::Input(format!("give {} whole numbers and then the target, with commas between them", self.0))
        })?;
        Ok(written(&numbers, target))
    }
}
