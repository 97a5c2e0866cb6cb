use std::sync::{Arc, LazyLock};

use burn::prelude::*;

use super::weight::{Factor, Weight};
use super::{as_rows, product};
use crate::Precision;
use crate::cpu::gemm::Matrix;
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
    Affine { weight: Weight::Dense(weight), bias, adapter: None }.apply(x, None, residual, precision)
}

/// A linear layer's parameters.
pub struct Affine {
    /// `[outputs, inputs]`.
    pub weight: Weight,
    /// `[outputs]`.
    pub bias: Option<Tensor<1>>,
    /// Its LoRA adapter.
    pub adapter: Option<LowRank>,
}

/// Adds `scale · up · down` to a weight, without building that matrix.
pub struct LowRank {
    /// `[rank, inputs]`.
    pub down: Tensor<2>,
    /// `[outputs, rank]`.
    pub up: Tensor<2>,
    /// LoRA's `alpha / rank`.
    pub scale: f64,
}

type Recipe = Box<dyn FnOnce() -> Buffer + Send>;

/// The way to compute a layer's input again in the backward pass, so that it need not be kept. Clones share the result.
#[derive(Clone)]
pub struct Again(Arc<LazyLock<Buffer, Recipe>>);

impl Again {
    /// `compute` must give the same values, outside autodiff.
    pub fn new<const D: usize>(compute: impl FnOnce() -> Tensor<D> + Send + 'static) -> Self {
        Self::of_buffer(move || Buffer::of(compute()))
    }

    pub(super) fn of_buffer(compute: impl FnOnce() -> Buffer + Send + 'static) -> Self {
        Self(Arc::new(LazyLock::new(Box::new(compute))))
    }
}

impl Affine {
    /// As [`linear`], with the adapter.
    pub fn apply<const D: usize>(
        self,
        x: Tensor<D>,
        again: Option<Again>,
        residual: Option<Tensor<D>>,
        precision: Precision,
    ) -> Tensor<D> {
        let mut dims = x.dims();
        dims[D - 1] = self.weight.dims()[0];
        if !fuses(&x) {
            // Batches of sequences come padded, but a list of hidden states has any length.
            let y = self.portable(as_rows(x), D == 2, precision).reshape(dims);
            return residual.into_iter().fold(y, |y, residual| y + residual);
        }
        let mut tape = Tape::default();
        let (x, residual) = (tape.input(x), tape.optional(residual));
        let (y, backward) = self.fused(&mut tape, x, again, residual, dims.into(), precision);
        tape.finish(y, backward)
    }

    fn portable(self, x: Tensor<2>, pads: bool, precision: Precision) -> Tensor<2> {
        let rows = x.dims()[0];
        let x = if pads { padded_rows(x) } else { x };
        let mut y = product(x.clone(), self.weight.beside(&x), precision);
        if let Some(LowRank { down, up, scale }) = self.adapter {
            y = y + product(product(x, down, precision) * scale, up, precision);
        }
        if y.dims()[0] > rows {
            y = y.narrow(0, 0, rows);
        }
        self.bias.into_iter().fold(y, |y, bias| y + bias.unsqueeze())
    }

    /// The result, and its backward pass.
    fn fused(
        self,
        tape: &mut Tape,
        (x, x_operand): (Buffer, Option<Operand>),
        again: Option<Again>,
        (residual, residual_operand): (Option<Buffer>, Option<Operand>),
        shape: Shape,
        precision: Precision,
    ) -> (Buffer, impl FnOnce(Buffer, &mut Gradients<'_>) + Send + use<>) {
        let weight = Factor::new(tape, self.weight);
        let (bias, bias_operand) = tape.optional(self.bias);
        let adapter = self.adapter.map(|adapter| Adapted::new(tape, adapter, x.matrix(), precision));
        // SAFETY: the first product writes every element.
        let mut y = unsafe { Buffer::unfilled(shape) };
        let mut addends = (bias.as_deref(), residual.as_ref().map(Buffer::matrix));
        if let Some(Adapted { up, narrow, .. }) = &adapter {
            up.forward(narrow.matrix(), std::mem::take(&mut addends), precision, y.matrix_mut(), false);
        }
        weight.forward(x.matrix(), addends, precision, y.matrix_mut(), adapter.is_some());

        let x_shape = x.shape();
        // Only the weights' gradients need the input, so a frozen layer lets go of it.
        let learns = weight.learns() || adapter.as_ref().is_some_and(|adapter| adapter.down.learns());
        let saved = learns.then(|| again.unwrap_or_else(|| Again::of_buffer(move || x)));
        let backward = move |dy: Buffer, gradients: &mut Gradients<'_>| {
            let narrowed = adapter.map(|adapter| adapter.backward(gradients, dy.matrix(), precision));
            if let Some(Again(x)) = saved {
                weight.learn(gradients, dy.matrix(), x.matrix(), precision);
                if let Some((down, d_narrow)) = &narrowed {
                    down.learn(gradients, d_narrow.matrix(), x.matrix(), precision);
                }
            }
            if let Some(operand) = x_operand {
                // SAFETY: the first product writes every element.
                let mut dx = unsafe { Buffer::unfilled(x_shape) };
                if let Some((down, d_narrow)) = &narrowed {
                    down.backward(d_narrow.matrix(), precision, dx.matrix_mut(), false);
                }
                weight.backward(dy.matrix(), precision, dx.matrix_mut(), narrowed.is_some());
                gradients.add(operand, dx);
            }
            if let Some(operand) = bias_operand {
                gradients.add(operand, Buffer::from_vec(column_sums(&dy, dy.width()), [dy.width()]));
            }
            if let Some(operand) = residual_operand {
                gradients.add(operand, dy);
            }
        };
        (y, backward)
    }
}

/// An adapter inside the kernel.
struct Adapted {
    down: Factor,
    up: Factor,
    scale: f32,
    /// `scale · x · downᵀ`.
    narrow: Buffer,
}

impl Adapted {
    fn new(tape: &mut Tape, LowRank { down, up, scale }: LowRank, x: Matrix<'_>, precision: Precision) -> Self {
        let [down, up] = [down, up].map(|factor| Factor::new(tape, Weight::Dense(factor)));
        let scale = scale as f32;
        // SAFETY: the product writes every element.
        let mut narrow = unsafe { Buffer::unfilled([x.dims()[0], down.outputs()]) };
        down.forward(x, (None, None), precision, narrow.matrix_mut(), false);
        narrow.iter_mut().for_each(|value| *value *= scale);
        Self { down, up, scale, narrow }
    }

    /// Gives `up` its gradient. Returns `down`, and the gradient of its product.
    fn backward(self, gradients: &mut Gradients<'_>, dy: Matrix<'_>, precision: Precision) -> (Factor, Buffer) {
        let Self { down, up, scale, mut narrow } = self;
        up.learn(gradients, dy, narrow.matrix(), precision);
        up.backward(dy, precision, narrow.matrix_mut(), false);
        narrow.iter_mut().for_each(|value| *value *= scale);
        (down, narrow)
    }
}
