use serde::{Deserialize, Serialize};
use tacit_core::{Result, Token, require_within};

/// The settings of [`Coconut`](crate::Coconut).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CoconutConfig {
    /// The reasoning steps that are replaced one by one, 1 to 64. One more level drops any that are left. Default 3, as
    /// the paper has for GSM8K.
    pub replaced_steps: usize,
    /// `c`, the thoughts that replace one step, 1 to 16. Default 1.
    pub thoughts_per_step: usize,
    /// The chance that a training example takes a random level up to the present one, so that earlier levels are not
    /// forgotten. Default 0, as in the paper.
    pub earlier_levels: f64,
    /// Whether a learned marker stands before the thoughts, and another after them. Default true.
    pub markers: bool,
    /// The ids of tokens whose mean embedding the markers start from. A pretrained model is less disturbed by a token
    /// that it knows. Default none: they are random.
    pub start_like: Vec<Token>,
}

impl Default for CoconutConfig {
    fn default() -> Self {
        Self { replaced_steps: 3, thoughts_per_step: 1, earlier_levels: 0.0, markers: true, start_like: Vec::new() }
    }
}

impl CoconutConfig {
    /// Refuses values that are out of range.
    pub fn check(&self) -> Result<()> {
        require_within!("coconut.replaced_steps", self.replaced_steps, 1..=64);
        require_within!("coconut.thoughts_per_step", self.thoughts_per_step, 1..=16);
        require_within!("coconut.earlier_levels", self.earlier_levels, 0.0..=1.0);
        Ok(())
    }

    /// The level at which no step is written.
    pub fn last_level(&self) -> usize {
        self.replaced_steps + 1
    }

    /// The thoughts at `level`. They do not depend on an example's steps, whose number a prompt does not tell.
    pub fn thoughts(&self, level: usize) -> usize {
        self.thoughts_per_step * level.min(self.replaced_steps)
    }

    /// The steps that are still written at `level`.
    pub fn written<'a, T>(&self, steps: &'a [T], level: usize) -> &'a [T] {
        steps.get(level..).filter(|_| level < self.last_level()).unwrap_or_default()
    }
}
