use burn::prelude::*;

use super::adamw::squared_norm;
use crate::cpu::gemm::Product;
use crate::cpu::{Buffer, fuses};
use crate::{Precision, transpose};

const ITERATIONS: usize = 5;
/// Of `a x + b x³ + c x⁵`, which lifts small singular values fast and holds the others near 1.
const COEFFICIENTS: [f32; 3] = [3.4445, -4.7750, 2.0315];

/// `matrix` with its singular values moved to about 1, by Muon's five Newton-Schulz iterations. Not differentiable.
pub fn orthogonalised(matrix: Tensor<2>) -> Tensor<2> {
    let [rows, columns] = matrix.dims();
    if rows > columns {
        let turned = |x: Tensor<2>| transpose(x.unsqueeze_dim::<3>(0)).squeeze_dim(0);
        return turned(orthogonalised(turned(matrix)));
    }
    let [a, b, c] = COEFFICIENTS;
    let norm = squared_norm(matrix.clone().flatten(0, 1)).sqrt() + 1e-12;
    let x = matrix.without_autodiff() / norm.unsqueeze();
    if !fuses(&x) {
        return (0..ITERATIONS).fold(x, |x, _| {
            let gram = x.clone().matmul(x.clone().transpose());
            x.clone() * a + (gram.clone() * b + gram.clone().matmul(gram) * c).matmul(x)
        });
    }
    let mut x = Buffer::of(x);
    // SAFETY: a product writes each before it is read.
    let [mut next, mut gram, mut factor] =
        [columns, rows, rows].map(|width| unsafe { Buffer::unfilled([rows, width]) });
    for _ in 0..ITERATIONS {
        Product::threaded(x.matrix(), x.matrix().transposed(), Precision::F32).write_to(gram.matrix_mut());
        Product::threaded(gram.matrix(), gram.matrix(), Precision::F32).write_to(factor.matrix_mut());
        factor.iter_mut().zip(&*gram).for_each(|(square, gram)| *square = b * gram + c * *square);
        factor.iter_mut().step_by(rows + 1).for_each(|diagonal| *diagonal += a);
        Product::threaded(factor.matrix(), x.matrix(), Precision::F32).write_to(next.matrix_mut());
        std::mem::swap(&mut x, &mut next);
    }
    x.into_tensor()
}
