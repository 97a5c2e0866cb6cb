//! A task of your own, with every method of `tacit`: name a pair of the given digits that adds up to the last.
//!
//! ```sh
//! cargo run --release --example own_task -- train --method mutor --task pairs --set pairs.digits=6
//! ```

use rand::RngExt;
use serde::{Deserialize, Serialize};
use tacit_cli::{Cli, TaskConfig};
use tacit_core::{Example, Result, Rng, Task, require_within};

#[derive(Clone, Serialize, Deserialize)]
struct Pairs {
    digits: usize,
}

impl Default for Pairs {
    fn default() -> Self {
        Self { digits: 5 }
    }
}

impl TaskConfig for Pairs {
    const NAME: &'static str = "pairs";
    type Task = Self;

    fn init(&self) -> Result<Self> {
        require_within!("pairs.digits", self.digits, 4..=50);
        Ok(self.clone())
    }
}

impl Task for Pairs {
    fn generate(&self, rng: &mut Rng) -> Example {
        let digits: Vec<u32> = (0..self.digits).map(|_| rng.random_range(0..10)).collect();
        let chosen = rand::seq::index::sample(rng, self.digits, 2);
        let [first, second] = [0, 1].map(|at| digits[chosen.index(at)]);
        let given: String = digits.iter().map(u32::to_string).collect();
        Example::new(format!("{given}={}", (first + second) % 10), format!("{first}{second}"))
    }

    /// It sees no reference answer, so every pair that fits is right.
    fn verify(&self, problem: &str, answer: &str) -> bool {
        let digits =
            |text: &str| text.chars().map(|digit| digit.to_digit(10)).collect::<Option<Vec<_>>>().unwrap_or_default();
        let (given, sum) = problem.split_once('=').unwrap_or_default();
        let (given, answer) = (digits(given), digits(answer));
        let times = |among: &[u32], digit: &u32| among.iter().filter(|&other| other == digit).count();
        answer.len() == 2
            && digits(sum) == [answer.iter().sum::<u32>() % 10]
            && answer.iter().all(|digit| times(&answer, digit) <= times(&given, digit))
    }

    fn symbols(&self) -> Vec<String> {
        "0123456789=".chars().map(String::from).collect()
    }
}

fn main() -> std::process::ExitCode {
    Cli::default().with_task::<Pairs>().run()
}
