use serde::{Deserialize, Serialize};
use tacit_core::{Result, require_within};

/// The settings of [`Dart`](crate::Dart). The defaults are the paper's, but for `warm_up`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DartConfig {
    /// `C`, up to 1024. With 0 the separator follows the prompt. Default 20.
    pub silent_tokens: usize,
    /// `λ`, the weight of the distillation, which is a mean over channels. Default 20.
    pub weight: f64,
    /// What changes the silent path's keys and values. Default `input`.
    pub rem: RemKind,
    /// `d`, the rank of that change, up to 1024. Default 128.
    pub rem_rank: usize,
    /// `α`; the change is scaled by `α / d`. Default 32.
    pub rem_alpha: f64,
    /// Whether the last written step is left out, so that the answer cannot be copied from it. Default true.
    pub drop_last_step: bool,
    /// Whether a first stage trains the written path alone, as a model from scratch needs. Default true.
    pub warm_up: bool,
}

/// The form of the Reasoning Evolvement Module.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum RemKind {
    /// The paper's: `W (I + α/d · R₂ R₁ᵀ)`, a map in front of the projection.
    Input,
    /// An ablation: `W + α/d · B A`, an adapter beside it.
    Lora,
    /// An ablation: the two paths have the same weights.
    None,
}

impl Default for DartConfig {
    fn default() -> Self {
        Self {
            silent_tokens: 20,
            weight: 20.0,
            rem: RemKind::Input,
            rem_rank: 128,
            rem_alpha: 32.0,
            drop_last_step: true,
            warm_up: true,
        }
    }
}

impl DartConfig {
    /// Refuses values that are out of range.
    pub fn check(&self) -> Result<()> {
        require_within!("dart.silent_tokens", self.silent_tokens, 0..=1024);
        require_within!("dart.weight", self.weight, 0.0..=1e6);
        require_within!("dart.rem_rank", self.rem_rank, 1..=1024);
        require_within!("dart.rem_alpha", self.rem_alpha, 1e-6..=1e6);
        Ok(())
    }

    /// The steps that the written path learns.
    pub fn chain<'a, T>(&self, steps: &'a [T]) -> &'a [T] {
        &steps[..steps.len().saturating_sub(self.drop_last_step.into())]
    }
}
