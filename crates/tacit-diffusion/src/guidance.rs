use burn::prelude::*;

/// Classifier-free guidance: `scale · conditional + (1 - scale) · unconditional`. A scale of 1 is none.
pub fn guide<const D: usize>(conditional: Tensor<D>, unconditional: Tensor<D>, scale: f64) -> Tensor<D> {
    conditional * scale + unconditional * (1.0 - scale)
}
