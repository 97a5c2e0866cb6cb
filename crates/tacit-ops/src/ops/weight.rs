//! A weight matrix in either of its forms, outside a kernel and inside.

use burn::prelude::*;

use crate::cpu::gemm::{Matrix, MatrixMut, Product};
use crate::cpu::{Buffer, Gradients, Operand, Tape};
use crate::{CompactMatrix, Precision};

/// A matrix `[outputs, inputs]`.
#[derive(Clone, Debug)]
#[allow(clippy::large_enum_variant, reason = "it is passed to one call, and never stored")]
pub enum Weight {
    /// In f32. It may learn.
    Dense(Tensor<2>),
    /// Frozen, in fewer bytes.
    Compact(CompactMatrix),
}

impl Weight {
    /// `[outputs, inputs]`.
    pub fn dims(&self) -> [usize; 2] {
        match self {
            Self::Dense(tensor) => tensor.dims(),
            Self::Compact(matrix) => matrix.dims(),
        }
    }

    /// For the portable forms: a tensor that can be multiplied with `x`.
    pub(super) fn beside<const D: usize>(self, x: &Tensor<D>) -> Tensor<2> {
        match self {
            Self::Dense(tensor) => tensor,
            Self::Compact(matrix) => matrix.widened(&x.device()).cast(x.dtype()),
        }
    }
}

/// A weight as an input of a kernel.
pub enum Factor {
    Dense(Buffer, Option<Operand>),
    Compact(CompactMatrix),
}

impl Factor {
    pub fn new(tape: &mut Tape, weight: Weight) -> Self {
        match weight {
            Weight::Compact(matrix) => Self::Compact(matrix),
            Weight::Dense(tensor) => {
                let (values, operand) = tape.input(tensor);
                Self::Dense(values, operand)
            }
        }
    }

    pub fn outputs(&self) -> usize {
        match self {
            Self::Dense(values, _) => values.shape()[0],
            Self::Compact(matrix) => matrix.dims()[0],
        }
    }

    pub fn learns(&self) -> bool {
        matches!(self, Self::Dense(_, Some(_)))
    }

    /// `result = x · selfᵀ`, plus a bias and a residual. With `accumulate`, what `result` holds is the residual.
    pub fn forward(
        &self,
        x: Matrix<'_>,
        addends: (Option<&[f32]>, Option<Matrix<'_>>),
        precision: Precision,
        result: MatrixMut<'_>,
        accumulate: bool,
    ) {
        match self {
            Self::Compact(matrix) => matrix.forward(x, addends, precision, result, accumulate),
            Self::Dense(values, _) => Product::threaded(x, values.matrix().transposed(), precision)
                .plus(addends.0, addends.1)
                .store(result, accumulate),
        }
    }

    /// `result = dy · self`.
    pub fn backward(&self, dy: Matrix<'_>, precision: Precision, result: MatrixMut<'_>, accumulate: bool) {
        match self {
            Self::Compact(matrix) => matrix.backward(dy, precision, result, accumulate),
            Self::Dense(values, _) => Product::threaded(dy, values.matrix(), precision).store(result, accumulate),
        }
    }

    /// Adds `dyᵀ · x` to its gradient, if it learns.
    pub fn learn(&self, gradients: &mut Gradients<'_>, dy: Matrix<'_>, x: Matrix<'_>, precision: Precision) {
        let Self::Dense(values, Some(operand)) = self else { return };
        let so_far = gradients.take(*operand);
        let accumulate = so_far.is_some();
        // SAFETY: a product that does not accumulate writes every element.
        let mut gradient = so_far.unwrap_or_else(|| unsafe { Buffer::unfilled(values.shape()) });
        Product::threaded(dy.transposed(), x, precision).store(gradient.matrix_mut(), accumulate);
        gradients.add(*operand, gradient);
    }
}
