use rand::RngExt;
use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, Rng, Task, require, require_within};

use super::published::is_published;
use super::{Multiplication, MultiplicationConfig};

/// The settings of [`Mult`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MultConfig {
    /// The digits of each factor, 2 to 16. Default 4.
    pub digits: u32,
    /// The share of training problems that are made easier, by turning some of their digits to 0. Validation and test
    /// problems never are. Default 0, as published.
    pub easy_share: f64,
}

impl Default for MultConfig {
    fn default() -> Self {
        Self { digits: 4, easy_share: 0.0 }
    }
}

impl MultConfig {
    /// Factors of five digits.
    pub fn five() -> Self {
        Self { digits: 5, ..Self::default() }
    }

    /// The task with these settings.
    pub fn init(&self) -> Result<Mult> {
        require_within!("the task's digits", self.digits, 2..=16);
        require_within!("the task's easy_share", self.easy_share, 0.0..=1.0);
        Ok(Mult { long: MultiplicationConfig { digits: self.digits }.init()?, config: self.clone() })
    }
}

/// [`Multiplication`] exactly as "From Explicit CoT to Implicit CoT" publishes it: the last step has no running sum, which
/// would be the answer. It never yields a problem of that paper's validation or test files, in either order.
#[derive(Clone, Debug)]
pub struct Mult {
    long: Multiplication,
    config: MultConfig,
}

impl Mult {
    fn unpublished(&self, mut factors: impl FnMut() -> [u128; 2]) -> Example {
        loop {
            let mut example = self.long.example(factors());
            if !is_published(&self.identity(&example.prompt)) {
                let last = example.steps.last_mut().expect("a factor has digits");
                last.truncate(last.find(" (").unwrap_or(last.len()));
                return example;
            }
        }
    }
}

impl Task for Mult {
    fn generate(&self, rng: &mut Rng) -> Example {
        self.unpublished(|| self.long.factors(rng))
    }

    fn generate_training(&self, rng: &mut Rng) -> Example {
        if !rng.random_bool(self.config.easy_share) {
            return self.generate(rng);
        }
        let mut sparse = || {
            let kept = rng.random_range(0.2..1.0);
            let mut digit = || if rng.random_bool(kept) { rng.random_range(0..10) } else { 0 };
            (0..self.config.digits).fold(0, |number, _| 10 * number + digit())
        };
        self.unpublished(|| [sparse(), sparse()])
    }

    fn verify(&self, problem: &str, answer: &str) -> bool {
        self.long.verify(problem, answer)
    }

    fn symbols(&self) -> Vec<String> {
        self.long.symbols()
    }

    fn is_spaced(&self) -> bool {
        true
    }

    fn identity(&self, problem: &str) -> String {
        self.long.identity(problem)
    }

    fn typed(&self, text: &str) -> Result<String> {
        let digits = self.config.digits as usize;
        let symbols: Vec<_> = text.split_whitespace().take(2 * digits + 2).collect();
        let fits = |(at, symbol): (usize, &&str)| match symbol.as_bytes() {
            [b'*'] => at == digits,
            [b'0'..=b'9'] => at != digits,
            _ => false,
        };
        require!(
            symbols.len() == 2 * digits + 1 && symbols.iter().enumerate().all(fits),
            "give two factors of {digits} spaced digits, least significant first: 12 × 34 is \"2 1{0} * 4 3{0}\"",
            " 0".repeat(digits - 2)
        );
        Ok(symbols.join(" "))
    }
}
