use rand::RngExt;
use serde::{Deserialize, Serialize};
use tacit_core::{Example, Result, Rng, Task, require_within};

/// The most brackets that the verifier follows.
const MAX_DEPTH: usize = 64;

/// The settings of [`Arithmetic`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct ArithmeticConfig {
    /// The modulus, 2 to 1000. Default 17.
    pub modulus: usize,
    /// The numbers in a problem, 3 to 32. Default 4.
    pub operands: usize,
    /// Whether each operation needs the one before, rather than a sum of products. Default false.
    pub chained: bool,
    /// The share of training problems that have fewer operands, from 2 up. Validation and test problems never do. Default 0.
    pub easy_share: f64,
}

impl Default for ArithmeticConfig {
    fn default() -> Self {
        Self { modulus: 17, operands: 4, chained: false, easy_share: 0.0 }
    }
}

impl ArithmeticConfig {
    /// The task with these settings.
    pub fn init(&self) -> Result<Arithmetic> {
        require_within!("arithmetic.modulus", self.modulus, 2..=1000);
        require_within!("arithmetic.operands", self.operands, 3..=32);
        require_within!("arithmetic.easy_share", self.easy_share, 0.0..=1.0);
        Ok(Arithmetic(self.clone()))
    }
}

/// Modular arithmetic, one token per number: `3 * 5 + 2 * 9`, or chained, `( 3 * 5 + 2 ) * 9`.
///
/// A reasoning step is one operation with its result, such as `3 * 5 = 15`. The last gives the answer.
#[derive(Clone, Debug)]
pub struct Arithmetic(ArithmeticConfig);

type Symbols<'a> = std::iter::Peekable<std::str::SplitWhitespace<'a>>;

impl Arithmetic {
    fn sum(&self, symbols: &mut Symbols<'_>, depth: usize) -> Option<usize> {
        let mut sum = 0;
        let mut product = 1;
        loop {
            let factor = match symbols.next()? {
                "(" if depth < MAX_DEPTH => self.sum(symbols, depth + 1).filter(|_| symbols.next() == Some(")"))?,
                number => number.parse::<usize>().ok()? % self.0.modulus,
            };
            product = product * factor % self.0.modulus;
            match symbols.next_if(|symbol| ["+", "*"].contains(symbol)) {
                Some("+") => (sum, product) = (sum + product, 1),
                Some(_) => {}
                None => return Some((sum + product) % self.0.modulus),
            }
        }
    }

    fn example(&self, operands: usize, rng: &mut Rng) -> Example {
        let ArithmeticConfig { modulus, chained, .. } = self.0;
        let numbers: Vec<_> = (0..operands).map(|_| rng.random_range(0..modulus)).collect();
        let mut steps = Vec::new();
        let mut step = |a: usize, sign: char, b: usize| {
            let result = if sign == '+' { a + b } else { a * b } % modulus;
            steps.push(format!("{a} {sign} {b} = {result}"));
            result
        };
        let mut prompt = numbers[0].to_string();
        let mut value = numbers[0];
        for (index, (&number, sign)) in numbers[1..].iter().zip(['*', '+'].into_iter().cycle()).enumerate() {
            let needs_brackets = chained && sign == '*' && index > 0;
            prompt =
                if needs_brackets { format!("( {prompt} ) * {number}") } else { format!("{prompt} {sign} {number}") };
            if chained {
                value = step(value, sign, number);
            }
        }
        if !chained {
            let product = |pair: &[usize]| pair.get(1).map_or(pair[0], |&second| step(pair[0], '*', second));
            let products: Vec<_> = numbers.chunks(2).map(product).collect();
            value = products[1..].iter().fold(products[0], |sum, &product| step(sum, '+', product));
        }
        Example::new(prompt, value.to_string()).with_steps(steps)
    }
}

impl Task for Arithmetic {
    fn generate(&self, rng: &mut Rng) -> Example {
        self.example(self.0.operands, rng)
    }

    fn generate_training(&self, rng: &mut Rng) -> Example {
        let ArithmeticConfig { operands, easy_share, .. } = self.0;
        // Without a share nothing is drawn, so that a stored run goes on with the problems that it would have had.
        let is_easy = easy_share > 0.0 && rng.random_bool(easy_share);
        self.example(if is_easy { rng.random_range(2..operands) } else { operands }, rng)
    }

    fn verify(&self, problem: &str, answer: &str) -> bool {
        let mut symbols = problem.split_whitespace().peekable();
        self.sum(&mut symbols, 0).is_some_and(|value| symbols.next().is_none() && value.to_string() == answer.trim())
    }

    fn symbols(&self) -> Vec<String> {
        (0..self.0.modulus).map(|number| number.to_string()).chain("+*=()".chars().map(String::from)).collect()
    }

    fn is_spaced(&self) -> bool {
        true
    }

    /// Its numbers in order of size, so that no problem is in two splits with its operands swapped.
    fn identity(&self, problem: &str) -> String {
        let mut symbols: Vec<_> = problem.split_whitespace().collect();
        symbols.sort_unstable();
        symbols.join(" ")
    }
}
