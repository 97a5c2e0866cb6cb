use serde::{Deserialize, Serialize};
use tacit_core::{Result, Token, require_within};

/// The settings of [`Codi`](crate::Codi). The defaults are those of the paper's GPT-2.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct CodiConfig {
    /// The student's continuous thoughts, 1 to 256. Default 6.
    pub thoughts: usize,
    /// `γ`, the weight of the distillation loss. Default 1.
    pub weight: f64,
    /// Whether the teacher's last reasoning step is left out, so that it cannot copy the answer. Default true.
    pub drop_last_step: bool,
    /// The ids of tokens whose mean embedding the markers start from. A pretrained model is less disturbed by a token
    /// that it knows. Default none: they are random.
    pub start_like: Vec<Token>,
}

impl Default for CodiConfig {
    fn default() -> Self {
        Self { thoughts: 6, weight: 1.0, drop_last_step: true, start_like: Vec::new() }
    }
}

impl CodiConfig {
    /// Refuses values that are out of range.
    pub fn check(&self) -> Result<()> {
        require_within!("codi.thoughts", self.thoughts, 1..=256);
        require_within!("codi.weight", self.weight, 0.0..=1e6);
        Ok(())
    }

    /// The reasoning steps that the teacher learns.
    pub fn chain<'a, T>(&self, steps: &'a [T]) -> &'a [T] {
        &steps[..steps.len().saturating_sub(self.drop_last_step.into())]
    }
}
