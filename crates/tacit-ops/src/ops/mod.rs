//! One file for each operation: its portable form, then its fused kernel.

pub mod activation;
pub mod adamw;
pub mod attention;
mod attention_in_place;
mod attention_kernel;
mod attention_portable;
pub mod cross_entropy;
pub mod dropout;
pub mod entropy;
pub mod gather;
pub mod gaussian;
pub mod head;
pub mod linear;
pub mod noise;
pub mod norm;
pub mod orthogonal;
pub mod recompute;
pub mod rope;
pub mod scoring;
pub mod swiglu;
#[cfg(test)]
mod tests;
pub mod transpose;
pub mod weight;

use burn::prelude::*;
use burn::tensor::DType;

use crate::device::note_shape;
use crate::{Precision, is_cpu};

/// `x` with all leading dimensions as rows.
fn as_rows<const D: usize>(x: Tensor<D>) -> Tensor<2> {
    let elements = x.shape().num_elements();
    let width = x.dims()[D - 1];
    x.reshape([elements / width, width])
}

/// `x · weightᵀ` in plain Burn operations.
fn product(x: Tensor<2>, weight: Tensor<2>, precision: Precision) -> Tensor<2> {
    note_shape(&[x.dims()[0], x.dims()[1], weight.dims()[0]]);
    let format = factor_type(&x, precision);
    multiplied_in(format, x, weight.transpose())
}

/// `left · right` in the type of `left`, with both factors in `format`.
fn multiplied_in(format: DType, left: Tensor<2>, right: Tensor<2>) -> Tensor<2> {
    let dtype = left.dtype();
    let cast = |x: Tensor<2>, dtype| if x.dtype() == dtype { x } else { x.cast(dtype) };
    cast(cast(left, format).matmul(cast(right, format)), dtype)
}

/// The type in which `x` is multiplied. For a few rows, as in generation, rounding the weights would cost more than it
/// saves.
fn factor_type(x: &Tensor<2>, precision: Precision) -> DType {
    const FEW_ROWS: usize = 64;
    let device = x.device();
    let is_offered = precision == Precision::Bf16 && !is_cpu(&device) && precision.is_available(&device);
    if is_offered && x.dims()[0] > FEW_ROWS { DType::BF16 } else { x.dtype() }
}

fn capped<const D: usize>(x: Tensor<D>, cap: Option<f32>) -> Tensor<D> {
    cap.into_iter().fold(x, |x, cap| (x / cap).tanh() * cap)
}

fn index_tensor(indices: &[usize], device: &Device) -> Tensor<1, Int> {
    let values: Vec<i32> = indices.iter().map(|&index| index as i32).collect();
    Tensor::from_data(TensorData::new(values, [indices.len()]), device)
}
