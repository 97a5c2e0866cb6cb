//! Every integer kernel that this processor can run, against the portable one and against sums in f64.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

fn rounded(dims: [usize; 2], values: &[f32]) -> Int8Matrix {
    let mut matrix = Int8Matrix::zeros(dims);
    matrix.fill(0, values);
    matrix
}

#[test]
fn all_kernels_give_the_same_bits_on_any_threads_and_are_near_the_exact_sum() {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let odd: Vec<_> = (0..40).map(|_| [14, 90, 150].map(|most| rng.random_range(1..most))).collect();
    for [m, k, n] in odd.into_iter().chain([[1, 1100, 200], [130, 700, 70]]) {
        let mut random = |count| (0..count).map(|_| rng.random_range(-1.0..1.0)).collect::<Vec<f32>>();
        let (x, weights, before) = (random(m * k), rounded([n, k], &random(n * k)), random(m * n));
        let product = |instructions, threads| {
            let mut result = before.clone();
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            let x = Rounded::new(Matrix::new(&x, m, k, k), None);
            let view = MatrixMut::new(&mut result, m, n, n);
            pool.install(|| product::multiply(instructions, &x, &weights, [None; 2], &view, true));
            result
        };
        let portable = product(Instructions::Portable, 1);
        for instructions in Instructions::available().chain([Instructions::PortableWide]) {
            assert!(product(instructions, 3) == portable, "{instructions:?} {m}x{k}x{n}");
        }
        let mut row = vec![0.0; k];
        for (index, (&value, &before)) in portable.iter().zip(&before).enumerate() {
            weights.widen_row(index % n, &mut row);
            let sum: f64 = row.iter().zip(&x[index / n * k..]).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum();
            assert!((f64::from(value - before) - sum).abs() < 1e-3, "{m}x{k}x{n}: {value} - {before} is not {sum}");
        }
    }
}

#[test]
fn the_largest_factors_do_not_overflow_and_a_nan_is_kept() {
    let weights = rounded([1, 1500], &[-2.0; 1500]);
    let mut x = [3.0; 3000];
    x[2000] = f32::NAN;
    let mut result = [0.0; 2];
    weights.forward(Matrix::new(&x, 2, 1500, 1500), [None; 2], MatrixMut::new(&mut result, 2, 1, 1), false);
    assert!((result[0] + 9000.0).abs() < 0.01 && result[1].is_nan(), "{result:?}");
}

#[test]
fn each_output_is_rounded_to_its_own_scale() {
    let weights = rounded([3, 3], &[127.0, -63.4, 0.6, 0.0, 0.0, 0.0, 0.5, -0.126, 0.0]);
    let expected = [[127.0, -63.0, 1.0], [0.0; 3], [0.5, -32.0 * 0.5 / 127.0, 0.0]];
    for (output, expected) in expected.into_iter().enumerate() {
        let mut row = [0.0; 3];
        weights.widen_row(output, &mut row);
        assert!(row.iter().zip(expected).all(|(a, b)| (a - b).abs() < 1e-6), "{row:?}");
    }
}
