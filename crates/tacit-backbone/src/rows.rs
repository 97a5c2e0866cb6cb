use burn::prelude::*;
use tacit_ops::gather_rows;

/// [`gather_rows`], for free where it would change nothing.
pub fn pick<const D: usize>(x: Tensor<D>, rows: &[usize]) -> Tensor<2> {
    let width = x.dims()[D - 1];
    match rows.iter().copied().eq(0..x.shape().num_elements() / width) {
        true => x.reshape([rows.len(), width]),
        false => gather_rows(x, rows),
    }
}

pub fn join(mut parts: Vec<Tensor<2>>) -> Tensor<2> {
    if parts.len() == 1 { parts.remove(0) } else { Tensor::cat(parts, 0) }
}
