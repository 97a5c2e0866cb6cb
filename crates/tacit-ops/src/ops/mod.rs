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
pub mod norm;
pub mod recompute;
pub mod rope;
#[cfg(test)]
mod tests;
pub mod transpose;

use burn::prelude::*;

/// `x` with all leading dimensions as rows.
fn as_rows<const D: usize>(x: Tensor<D>) -> Tensor<2> {
    let (elements, width) = (x.shape().num_elements(), x.dims()[D - 1]);
    x.reshape([elements / width, width])
}

fn index_tensor(indices: &[usize], device: &Device) -> Tensor<1, Int> {
    let values: Vec<i32> = indices.iter().map(|&index| index as i32).collect();
    Tensor::from_data(TensorData::new(values, [indices.len()]), device)
}
