//! Every kernel that this processor can run, against sums in f64.

use burn::tensor::bf16;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;

fn runnable() -> Vec<(Instructions, Precision)> {
    let mut kernels = vec![(Instructions::FourLanes, Precision::F32), (Instructions::best(), Precision::F32)];
    #[cfg(target_arch = "x86_64")]
    if Instructions::best() == Instructions::Avx512 {
        kernels.push((Instructions::Avx2, Precision::F32));
    }
    if has_bf16() {
        kernels.push((Instructions::best(), Precision::Bf16));
    }
    kernels
}

/// A matrix inside a wider buffer, stored by rows or by columns.
struct Stored {
    values: Vec<f32>,
    shape: [usize; 2],
    stride: usize,
    by_columns: bool,
}

impl Stored {
    fn new(rng: &mut ChaCha8Rng, shape: [usize; 2], by_columns: bool, exact_in_bf16: bool) -> Self {
        let (lines, length) = if by_columns { (shape[1], shape[0]) } else { (shape[0], shape[1]) };
        let stride = length + rng.random_range(0..3);
        let round = |value: f32| if exact_in_bf16 { bf16::from_f32(value).to_f32() } else { value };
        // The gaps hold NaN, so a read outside the matrix shows in the result.
        let value = |index| if index % stride < length { round(rng.random_range(-1.0..1.0)) } else { f32::NAN };
        Self { values: (0..lines * stride).map(value).collect(), shape, stride, by_columns }
    }

    fn view(&self) -> Matrix<'_> {
        match self.by_columns {
            true => Matrix::new(&self.values, self.shape[1], self.shape[0], self.stride).transposed(),
            false => Matrix::new(&self.values, self.shape[0], self.shape[1], self.stride),
        }
    }

    fn get(&self, row: usize, column: usize) -> f64 {
        let (line, offset) = if self.by_columns { (column, row) } else { (row, column) };
        self.values[line * self.stride + offset].into()
    }
}

#[track_caller]
fn check(rng: &mut ChaCha8Rng, [m, k, n]: [usize; 3], by_columns: [bool; 2]) {
    for (instructions, precision) in runnable() {
        let exact = precision == Precision::Bf16;
        let (left, right) =
            (Stored::new(rng, [m, k], by_columns[0], exact), Stored::new(rng, [k, n], by_columns[1], exact));
        let (bias, before) = (Stored::new(rng, [1, n], false, false), Stored::new(rng, [m, n], false, false));
        let accumulate = rng.random_bool(0.5);
        let on_threads = |threads| {
            let mut result = before.values.clone();
            let product = Product { instructions, ..Product::threaded(left.view(), right.view(), precision) };
            let product = product.plus(Some(&bias.values[..n]), None);
            let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
            pool.install(|| product.store(MatrixMut::new(&mut result, m, n, before.stride), accumulate));
            result
        };
        let (result, threaded) = (on_threads(1), on_threads(3));
        let case = format!("{instructions:?} {precision:?} {m}x{k}x{n} {by_columns:?}");
        for (index, value) in result.iter().enumerate() {
            assert_eq!(value.to_bits(), threaded[index].to_bits(), "threads changed {case}");
            let (row, column) = (index / before.stride, index % before.stride);
            if column >= n {
                assert!(value.is_nan(), "{case} wrote outside its result");
                continue;
            }
            let sum: f64 = (0..k).map(|inner| left.get(row, inner) * right.get(inner, column)).sum();
            let expected = sum + bias.get(0, column) + if accumulate { before.get(row, column) } else { 0.0 };
            assert!((f64::from(*value) - expected).abs() < 3e-4, "{case}: {value} is not {expected}");
        }
    }
}

#[test]
fn small_odd_shapes() {
    let mut rng = ChaCha8Rng::seed_from_u64(1);
    for _ in 0..150 {
        let shape = [rng.random_range(1..60), rng.random_range(1..80), rng.random_range(1..80)];
        let by_columns = [rng.random(), rng.random()];
        check(&mut rng, shape, by_columns);
    }
}

#[test]
fn shapes_that_span_several_blocks() {
    let mut rng = ChaCha8Rng::seed_from_u64(2);
    for shape in [
        [1, 300, 1701],
        [3, 77, 48],
        [7, 301, 223],
        [33, 130, 1601],
        [59, 1701, 67],
        [101, 801, 403],
        [1601, 33, 64],
        [70, 4501, 17],
    ] {
        for by_columns in [[false, false], [false, true], [true, false], [true, true]] {
            check(&mut rng, shape, by_columns);
        }
    }
}

#[test]
fn bf16_rounds_the_factors_where_the_processor_can() {
    let (left, right) = ([1.001f32; 8 * 8], [1.0f32; 8 * 8]);
    let mut result = [0.0; 8 * 8];
    Product::threaded(Matrix::new(&left, 8, 8, 8), Matrix::new(&right, 8, 8, 8), Precision::Bf16)
        .write_to(MatrixMut::new(&mut result, 8, 8, 8));
    let expected = if has_bf16() { 8.0 } else { 8.008 };
    assert!(result.iter().all(|value| (value - expected).abs() < 1e-5), "{result:?}");
}

#[test]
fn a_factor_that_is_stored_in_bf16_gives_what_its_values_do_in_f32() {
    let mut rng = ChaCha8Rng::seed_from_u64(3);
    for [m, k, n] in [[1, 301, 223], [7, 301, 223], [16, 576, 401], [40, 3400, 67], [59, 1701, 67], [70, 301, 223]] {
        // Rows are stored with gaps of any size, so only some of the six lie in whole words.
        for by_columns in [false, true, true, true, true, true] {
            let (left, right) =
                (Stored::new(&mut rng, [m, k], false, false), Stored::new(&mut rng, [k, n], by_columns, true));
            let narrow: Vec<_> = right.values.iter().copied().map(bf16::from_f32).collect();
            let narrow = match by_columns {
                true => Matrix::new(&narrow, n, k, right.stride).transposed(),
                false => Matrix::new(&narrow, k, n, right.stride),
            };
            for (instructions, precision) in runnable() {
                let [mut found, mut expected] = [vec![0.0; m * n], vec![1.0; m * n]];
                Product { instructions, ..Product::threaded(left.view(), narrow, precision) }
                    .write_to(MatrixMut::new(&mut found, m, n, n));
                Product { instructions, ..Product::threaded(left.view(), right.view(), precision) }
                    .write_to(MatrixMut::new(&mut expected, m, n, n));
                let case = format!("{instructions:?} {precision:?} {m}x{k}x{n} {by_columns}");
                if precision == Precision::F32 || !(by_columns && m > 8 && swapped::lies_in_pairs(narrow)) {
                    assert!(found == expected, "{case}");
                    continue;
                }
                for (index, found) in found.into_iter().enumerate() {
                    let rounded = |inner| bf16::from_f32(left.get(index / n, inner) as f32).to_f64();
                    let sum: f64 = (0..k).map(|inner| rounded(inner) * right.get(inner, index % n)).sum();
                    assert!((f64::from(found) - sum).abs() < 3e-4, "{case}: {found} is not {sum}");
                }
            }
        }
    }
}
