use crate::{Result, require};

/// A setting that says how much a trained model thinks, and that one request may change.
#[doc(alias = "test-time compute")]
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub struct Budget {
    /// One of [`Self::NAMES`].
    pub name: &'static str,
    /// The amount that the model has now.
    pub amount: usize,
    /// The lowest amount that it takes.
    pub least: usize,
    /// The highest.
    pub most: usize,
    /// The distance between two amounts that it takes.
    pub step: usize,
}

impl Budget {
    /// The vectors that stand between a prompt and its answer.
    pub const LATENTS: &str = "latents";
    /// How often a network runs on its own output.
    pub const DEPTH: &str = "depth";
    /// The attempts that an answer is chosen from.
    pub const WIDTH: &str = "width";
    /// The steps of a denoiser.
    pub const EVALUATIONS: &str = "evaluations";
    /// Every name that a budget may have.
    pub const NAMES: [&str; 4] = [Self::LATENTS, Self::DEPTH, Self::WIDTH, Self::EVALUATIONS];

    /// One that takes every amount of `range`.
    pub fn new(name: &'static str, amount: usize, range: std::ops::RangeInclusive<usize>) -> Self {
        Self { name, amount, least: *range.start(), most: *range.end(), step: 1 }
    }

    /// The same, taking only every `step`th amount from its lowest on.
    pub fn in_steps_of(self, step: usize) -> Self {
        Self { step, ..self }.up_to(self.most)
    }

    /// The same, taking no amount over `most`.
    pub fn up_to(self, most: usize) -> Self {
        let most = most.clamp(self.least, self.most);
        Self { most: most - (most - self.least) % self.step, ..self }
    }

    /// Refuses an amount that it does not take.
    pub fn check(&self, amount: usize) -> Result<()> {
        let Self { name, least, most, step, .. } = *self;
        let steps = if step > 1 { format!(", in steps of {step}") } else { String::new() };
        require!(
            (least..=most).contains(&amount) && (amount - least).is_multiple_of(step),
            "{name} is {amount}; use a value from {least} to {most}{steps}"
        );
        Ok(())
    }
}

#[test]
fn a_budget_takes_only_its_own_steps() {
    let odd = Budget::new(Budget::EVALUATIONS, 3, 1..=100).in_steps_of(2).up_to(8);
    assert_eq!((0..12).filter(|&amount| odd.check(amount).is_ok()).collect::<Vec<_>>(), [1, 3, 5, 7]);
    assert_eq!(odd.check(4).unwrap_err().to_string(), "evaluations is 4; use a value from 1 to 7, in steps of 2");
}
