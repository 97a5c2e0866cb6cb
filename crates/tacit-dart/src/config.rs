use serde::{Deserialize, Serialize};
use tacit_core::{Result, require_within};

/// The settings of [`Dart`](crate::Dart). The defaults are the paper's, except for `warm_up`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DartConfig {
    /// `C`, the number of silent tokens, up to 1024. With 0 the separator follows the prompt. Default 20.
    pub silent_tokens: usize,
    /// `λ`, the weight of the distillation loss, which is a mean over the hidden dimension. Default 20.
    pub weight: f64,
    /// The adapter that changes the silent path's keys and values (the paper's REM). Default `input`.
    pub rem: RemKind,
    /// `d`, the rank of that adapter, up to 1024. Default 128.
    pub rem_rank: usize,
    /// `α`; the adapter's output is scaled by `α / d`. Default 32.
    pub rem_alpha: f64,
    /// Whether the last reasoning step is left out, so that the answer cannot be copied from it. Default true.
    pub drop_last_step: bool,
    /// Whether a first stage trains the chain-of-thought path alone, as a model from scratch needs. Default true.
    pub warm_up: bool,
    /// Whether add-ons that exist only in training, such as MuToR's registers, join the chain-of-thought path, from the
    /// warm-up on. Default false: they join the silent path.
    pub written_add_ons: bool,
}

/// The form of the Reasoning Evolvement Module.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum RemKind {
    /// The paper's: `W (I + α/d · R₂ R₁ᵀ)`, a map in front of the projection.
    Input,
    /// An ablation: `W + α/d · B A`, a LoRA adapter.
    Lora,
    /// An ablation: no adapter, so the two paths share all parameters.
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
            written_add_ons: false,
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

    /// The reasoning steps that the chain-of-thought path learns.
    pub fn chain<'a, T>(&self, steps: &'a [T]) -> &'a [T] {
        &steps[..steps.len().saturating_sub(self.drop_last_step.into())]
    }
}
