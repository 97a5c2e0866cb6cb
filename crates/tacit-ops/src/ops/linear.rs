use burn::prelude::*;

use super::{as_rows, product};
use crate::Precision;
use crate::cpu::gemm::Product;
use crate::cpu::threads::column_sums;
use crate::cpu::{Buffer, Gradients, Operand, Tape, fuses};
use crate::device::padded_rows;

/// `x · weightᵀ + bias + residual`, for `x` `[.., in]` and `weight` `[out, in]`.
pub fn linear<const D: usize>(
    x: Tensor<D>,
    weight: Tensor<2>,
    bias: Option<Tensor<1>>,
    residual: Option<Tensor<D>>,
    precision: Precision,
) -> Tensor<D> {
    let mut dims = x.dims();
    dims[D - 1] = weight.dims()[0];
    if !fuses(&x) {
        // Batches of sequences come padded, but a list of hidden states has any length.
        let x = as_rows(x);
        let rows = dims[..D - 1].iter().product();
        let mut y = product(if D == 2 { padded_rows(x) } else { x }, weight, precision);
        if y.dims()[0] > rows {
            y = y.narrow(0, 0, rows);
        }
        if let Some(bias) = bias {
            y = y + bias.unsqueeze();
        }
        let y = y.reshape(dims);
        return residual.into_iter().fold(y, |y, residual| y + residual);
    }

    let mut tape = Tape::default();
    let (x, x_operand) = tape.input(x);
    let (weight, weight_operand) = tape.input(weight);
    let (bias, bias_operand) = tape.optional(bias);
    let (residual, residual_operand) = tape.optional(residual);
    // SAFETY: the product writes every element.
    let mut y = unsafe { Buffer::unfilled(dims) };
    Product::threaded(x.matrix(), weight.matrix().transposed(), precision)
        .plus(bias.as_deref(), residual.as_ref().map(Buffer::matrix))
        .write_to(y.matrix_mut());

    let x_shape = x.shape();
    // Only the weight's gradient needs the input, so a frozen layer lets go of it.
    let saved = weight_operand.map(|operand| (operand, x));
    tape.finish(y, move |dy, gradients| {
        if let Some((operand, x)) = saved {
            let (mut dw, accumulate) = gradient_so_far(gradients, operand, weight.shape());
            Product::threaded(dy.matrix().transposed(), x.matrix(), precision).store(dw.matrix_mut(), accumulate);
            gradients.add(operand, dw);
        }
        if let Some(operand) = x_operand {
            // SAFETY: the product writes every element.
            let mut dx = unsafe { Buffer::unfilled(x_shape) };
            Product::threaded(dy.matrix(), weight.matrix(), precision).write_to(dx.matrix_mut());
            gradients.add(operand, dx);
        }
        if let Some(operand) = bias_operand {
            gradients.add(operand, Buffer::from_vec(column_sums(&dy, dy.width()), [dy.width()]));
        }
        if let Some(operand) = residual_operand {
            gradients.add(operand, dy);
        }
    })
}

/// A weight's gradient so far and `true`, or else `false` and a buffer that a product must fill.
pub(super) fn gradient_so_far(gradients: &mut Gradients<'_>, operand: Operand, shape: Shape) -> (Buffer, bool) {
    match gradients.take(operand) {
        Some(so_far) => (so_far, true),
        // SAFETY: callers pass the flag to `Product::store`, which then writes every element.
        None => (unsafe { Buffer::unfilled(shape) }, false),
    }
}
