use rand::RngExt;
use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, Rng, Task, require_within};

const MAX_DIGITS: u32 = 16;

/// The settings of [`Multiplication`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MultiplicationConfig {
    /// The digits of each factor, 2 to 16. Default 3.
    pub digits: u32,
}

impl Default for MultiplicationConfig {
    fn default() -> Self {
        Self { digits: 3 }
    }
}

impl MultiplicationConfig {
    /// The task with these settings.
    pub fn init(&self) -> Result<Multiplication> {
        require_within!("multiplication.digits", self.digits, 2..=MAX_DIGITS);
        Ok(Multiplication(self.digits))
    }
}

/// Long multiplication, in the form of "From Explicit CoT to Implicit CoT": digits are spaced, least
/// significant first, and padded with zeros.
///
/// A reasoning step is a partial product, with the running sum in brackets.
#[derive(Clone, Debug)]
pub struct Multiplication(u32);

fn written(number: u128, digits: u32) -> String {
    let padded = format!("{number:0width$}", width = digits as usize);
    padded.chars().rev().take(digits as usize).flat_map(|digit| [' ', digit]).skip(1).collect()
}

fn parsed(digits: &str) -> Option<u128> {
    let digits: Vec<_> = digits.split_whitespace().rev().collect();
    digits.iter().all(|digit| matches!(digit.as_bytes(), [b'0'..=b'9'])).then(|| digits.concat().parse().ok())?
}

impl Multiplication {
    /// Two factors that have all their digits.
    pub(super) fn factors(&self, rng: &mut Rng) -> [u128; 2] {
        [(); 2].map(|()| rng.random_range(10u128.pow(self.0 - 1)..10u128.pow(self.0)))
    }

    pub(super) fn example(&self, [a, b]: [u128; 2]) -> Example {
        let digits = self.0;
        let step = |place: u32| {
            let unit = 10u128.pow(place);
            let length = digits + place + 1;
            let partial = written(a * (b / unit % 10) * unit, length);
            let sum = written(a * (b % (10 * unit)), length);
            if place == 0 { partial } else { format!("+ {partial} ( {sum} )") }
        };
        Example::new(format!("{} * {}", written(a, digits), written(b, digits)), written(a * b, 2 * digits))
            .with_steps((0..digits).map(step).collect())
    }
}

impl Task for Multiplication {
    fn generate(&self, rng: &mut Rng) -> Example {
        self.example(self.factors(rng))
    }

    fn verify(&self, problem: &str, answer: &str) -> bool {
        let product = problem.split_once('*').and_then(|(a, b)| parsed(a)?.checked_mul(parsed(b)?));
        product.is_some() && product == parsed(answer)
    }

    fn symbols(&self) -> Vec<String> {
        "0123456789*+()".chars().map(String::from).collect()
    }

    fn is_spaced(&self) -> bool {
        true
    }

    fn identity(&self, problem: &str) -> String {
        let mut factors: Vec<_> = problem.split('*').map(str::trim).collect();
        factors.sort_unstable();
        factors.join("*")
    }
}
