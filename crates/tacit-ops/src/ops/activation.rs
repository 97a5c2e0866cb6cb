use burn::prelude::*;
use burn::tensor::activation;

use crate::cpu::math::{exp, ln_of_ratio, sigmoid};
use crate::cpu::threads::{CHUNK, each_row};
use crate::cpu::{Buffer, Tape, fuses, lanes};

/// `2 sqrt(2 / π)`, since `(1 + tanh u) / 2 = sigmoid(2u)`.
const GELU_SLOPE: f32 = 1.595_769_2;
const GELU_CUBIC: f32 = 0.044_715;

// A loop in a function that is generic over the rank would be compiled in each crate that calls it, as that crate is
// optimised. These macros put the loop into a function of its own, which is compiled once, here.

/// A buffer of `$value` for the matching elements of some buffers, which may use one further number.
macro_rules! pointwise {
    ($($buffer:ident),+ $(; $number:ident)? => $value:expr) => {{
        fn kernel($($buffer: &Buffer,)+ $($number: f32)?) -> Buffer {
            $crate::ops::activation::map([$($buffer),+], #[inline(always)] |[$($buffer),+]| $value)
        }
        kernel($(&$buffer,)+ $($number)?)
    }};
}
pub(super) use pointwise;

/// A function of each element of `$x`, given as its value and its slope.
macro_rules! elementwise {
    ($x:ident, $value:expr, $slope:expr) => {{
        #[allow(clippy::redundant_closure, reason = "only a closure can be marked for inlining into the vector loop")]
        fn backward(x: &Buffer, dy: &mut Buffer) {
            times_slope(x, dy, #[inline(always)] |$x| $slope);
        }
        elementwise($x, |$x| pointwise!($x => $value), backward)
    }};
}

/// GELU in the tanh form that GPT-2 uses.
pub fn gelu<const D: usize>(x: Tensor<D>) -> Tensor<D> {
    #[inline(always)]
    fn gate(x: f32) -> f32 {
        sigmoid(x * (x * x).mul_add(GELU_SLOPE * GELU_CUBIC, GELU_SLOPE))
    }
    if !fuses(&x) {
        return activation::gelu_approximate(x);
    }
    elementwise!(x, x * gate(x), {
        let gate = gate(x);
        let inner = (x * x).mul_add(3.0 * GELU_SLOPE * GELU_CUBIC, GELU_SLOPE);
        (gate * (1.0 - gate) * x).mul_add(inner, gate)
    })
}

/// GELU in its exact form, `x Φ(x)`, as in ViT and BERT.
pub fn gelu_erf<const D: usize>(x: Tensor<D>) -> Tensor<D> {
    /// `Φ(x)` to 1e-7 and its density, by formula 26.2.17 of Abramowitz and Stegun's handbook.
    #[inline(always)]
    fn normal(x: f32) -> (f32, f32) {
        let t = 1.0 / x.abs().mul_add(0.231_641_9, 1.0);
        let density = 0.398_942_3 * exp(-0.5 * x * x);
        let series = t.mul_add(1.330_274_5, -1.821_255_9).mul_add(t, 1.781_477_9).mul_add(t, -0.356_563_78);
        let tail = density * series.mul_add(t, 0.319_381_54) * t;
        (if x < 0.0 { tail } else { 1.0 - tail }, density)
    }
    if !fuses(&x) {
        return activation::gelu(x);
    }
    elementwise!(x, x * normal(x).0, {
        let (share, density) = normal(x);
        x.mul_add(density, share)
    })
}

/// `ln(1 + e^x)`.
pub fn softplus<const D: usize>(x: Tensor<D>) -> Tensor<D> {
    if !fuses(&x) {
        return activation::log_sigmoid(x.neg()).neg();
    }
    elementwise!(
        x,
        {
            let decay = exp(-x.abs());
            ln_of_ratio(decay / (2.0 + decay)) + if x > 0.0 { x } else { 0.0 }
        },
        sigmoid(x)
    )
}

fn elementwise<const D: usize>(
    x: Tensor<D>,
    forward: fn(&Buffer) -> Buffer,
    backward: fn(&Buffer, &mut Buffer),
) -> Tensor<D> {
    let mut tape = Tape::default();
    let (x, operand) = tape.input(x);
    tape.finish(forward(&x), move |mut dy, gradients| {
        backward(&x, &mut dy);
        gradients.add(operand.expect("the only input"), dy);
    })
}

fn times_slope(x: &[f32], dy: &mut Buffer, slope: impl Fn(f32) -> f32 + Sync) {
    each_row(
        dy,
        CHUNK,
        #[inline(always)]
        |chunk, dy| {
            for (dy, &x) in dy.iter_mut().zip(&x[chunk * CHUNK..]) {
                *dy *= slope(x);
            }
        },
    );
}

/// Applies `function` to the matching elements of buffers of one shape.
pub(super) fn map<const N: usize>(inputs: [&Buffer; N], function: impl Fn([f32; N]) -> f32 + Sync) -> Buffer {
    // SAFETY: the loop writes every element.
    let mut output = unsafe { Buffer::unfilled(inputs[0].shape()) };
    each_row(
        &mut output,
        CHUNK,
        #[inline(always)]
        |chunk, output| {
            let inputs = inputs.map(|input| &input[chunk * CHUNK..][..output.len()]);
            for (index, output) in output.iter_mut().enumerate() {
                // SAFETY: every input was just cut to the output's length.
                *output = function(lanes(
                    #[inline(always)]
                    |input| unsafe { *inputs[input].get_unchecked(index) },
                ));
            }
        },
    );
    output
}
