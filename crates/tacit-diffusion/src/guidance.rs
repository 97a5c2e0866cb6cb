use burn::prelude::*;

use crate::Level;

/// A lower bound on `α` as a divisor. A true classifier's gradient vanishes with `α`, but a learned one's does not.
const MIN_SIGNAL: f64 = 0.05;

/// Classifier-free guidance: `scale · conditional + (1 - scale) · unconditional`. A scale of 1 is none.
#[doc(alias = "cfg")]
pub fn guide<const D: usize>(conditional: Tensor<D>, unconditional: Tensor<D>, scale: f64) -> Tensor<D> {
    conditional * scale + unconditional * (1.0 - scale)
}

/// Classifier guidance: the predicted `data` once the score has gained `strength · ∇ log p(label | noisy)`.
///
/// `log_probability` gives each row's `[n]`, and is differentiated here.
pub fn follow_classifier(
    data: Tensor<2>,
    noisy: Tensor<2>,
    level: Level,
    strength: f64,
    log_probability: impl FnOnce(Tensor<2>) -> Tensor<1>,
) -> Tensor<2> {
    let noisy = noisy.autodiff().require_grad();
    match noisy.grad(&log_probability(noisy.clone()).sum().backward()) {
        Some(slope) => data + slope * (strength * level.noise.powi(2) / level.signal.max(MIN_SIGNAL)),
        None => data,
    }
}
