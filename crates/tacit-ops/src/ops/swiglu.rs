use burn::prelude::*;
use burn::tensor::activation::silu;
use rayon::prelude::*;

use super::activation::pointwise;
use super::linear::Again;
use crate::cpu::math::sigmoid;
use crate::cpu::threads::CHUNK;
use crate::cpu::{Buffer, Tape, fuses, vectorised};

/// `silu(gate) * value`, for tensors of one shape.
pub fn swiglu<const D: usize>(gate: Tensor<D>, value: Tensor<D>) -> Tensor<D> {
    lean_swiglu(gate, value, false).0
}

/// As [`swiglu`], with the way to compute it again. With `rounds`, its inputs wait for the backward pass in bf16.
pub fn lean_swiglu<const D: usize>(gate: Tensor<D>, value: Tensor<D>, rounds: bool) -> (Tensor<D>, Option<Again>) {
    assert_eq!(gate.dims(), value.dims());
    if !fuses(&gate) {
        return (silu(gate) * value, None);
    }
    let mut tape = Tape::default();
    let (gate, gate_operand) = tape.input(gate);
    let (value, value_operand) = tape.input(value);
    let exact = Inputs::Exact(gate, value);
    let y = exact.forward();
    let kept = if rounds && tape.wants_gradients() { exact.rounded() } else { exact };
    let again = tape.wants_gradients().then(|| kept.clone()).map(|kept| Again::of_buffer(move || kept.forward()));
    let y = tape.finish(y, move |dy, gradients| {
        for (operand, gradient) in [gate_operand, value_operand].into_iter().zip(kept.backward(dy)) {
            if let Some(operand) = operand {
                gradients.add(operand, gradient);
            }
        }
    });
    (y, again)
}

#[derive(Clone)]
enum Inputs {
    Exact(Buffer, Buffer),
    /// A gate and its value as the two halves of each element's bits.
    Rounded(Buffer),
}

#[inline(always)]
fn gated((gate, value): (f32, f32)) -> f32 {
    gate * sigmoid(gate) * value
}

/// Turns `dy` into the value's gradient, and returns the gate's.
#[inline(always)]
fn slopes((gate, value): (f32, f32), dy: &mut f32) -> f32 {
    let open = sigmoid(gate);
    let d_gate = *dy * value * open * gate.mul_add(1.0 - open, 1.0);
    *dy *= gate * open;
    d_gate
}

#[inline(always)]
fn nearest_bf16(value: f32) -> u32 {
    let bits = value.to_bits();
    bits.wrapping_add(0x7fff + (bits >> 16 & 1)) >> 16
}

#[inline(always)]
fn halves(both: f32) -> (f32, f32) {
    (f32::from_bits(both.to_bits() & 0xffff_0000), f32::from_bits(both.to_bits() << 16))
}

impl Inputs {
    fn rounded(self) -> Self {
        let Self::Exact(gate, value) = self else { return self };
        Self::Rounded(pointwise!(gate, value => f32::from_bits(nearest_bf16(gate) << 16 | nearest_bf16(value))))
    }

    fn forward(&self) -> Buffer {
        match self {
            Self::Exact(gate, value) => pointwise!(gate, value => gated((gate, value))),
            Self::Rounded(both) => pointwise!(both => gated(halves(both))),
        }
    }

    /// The gradients of the gate and of the value. The first takes the place of what was kept.
    fn backward(self, mut dy: Buffer) -> [Buffer; 2] {
        let (mut kept, values) = match self {
            Self::Exact(gate, value) => (gate, Some(value)),
            Self::Rounded(both) => (both, None),
        };
        kept.par_chunks_mut(CHUNK).zip(dy.par_chunks_mut(CHUNK)).enumerate().for_each(|(chunk, (kept, dy))| {
            vectorised!(match &values {
                Some(values) => {
                    for ((gate, dy), &value) in kept.iter_mut().zip(dy).zip(&values[chunk * CHUNK..]) {
                        *gate = slopes((*gate, value), dy);
                    }
                }
                None => {
                    for (both, dy) in kept.iter_mut().zip(dy) {
                        *both = slopes(halves(*both), dy);
                    }
                }
            })
        });
        [kept, dy]
    }
}
