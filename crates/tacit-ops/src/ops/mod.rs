//! One file for each operation: its portable form, then its fused kernel.

pub mod activation;
pub mod adamw;
pub mod attention;
mod attention_kernel;
pub mod cross_entropy;
pub mod dropout;
pub mod entropy;
pub mod gather;
pub mod gaussian;
mod head;
pub mod linear;
pub mod noise;
pub mod norm;
pub mod orthogonal;
pub mod recompute;
pub mod rope;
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
    let device = x.device();
    if precision == Precision::Bf16 && !is_cpu(&device) && precision.is_available(&device) {
        return rounded_product(x, weight);
    }
    x.matmul(weight.transpose())
}

fn rounded_product(x: Tensor<2>, weight: Tensor<2>) -> Tensor<2> {
    let dtype = x.dtype();
    x.cast(DType::BF16).matmul(weight.cast(DType::BF16).transpose()).cast(dtype)
}

fn index_tensor(indices: &[usize], device: &Device) -> Tensor<1, Int> {
    let values: Vec<i32> = indices.iter().map(|&index| index as i32).collect();
    Tensor::from_data(TensorData::new(values, [indices.len()]), device)
}
