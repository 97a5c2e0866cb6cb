//! Checks each fused kernel against its portable form, in value and gradient.
//!
//! The portable form runs in f64, which the kernels do not serve, so it is also the more exact.

use burn::prelude::*;
use burn::tensor::DType;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::cpu::fuses;
use crate::internal::*;
use crate::*;

const CASES: u64 = 40;

fn each_case(test: impl Fn(&mut ChaCha8Rng)) {
    (0..CASES).for_each(|seed| test(&mut ChaCha8Rng::seed_from_u64(seed)));
}

fn odd_dims(rng: &mut ChaCha8Rng) -> [usize; 3] {
    [rng.random_range(1..4), rng.random_range(1..90), rng.random_range(3..150)]
}

fn random(rng: &mut ChaCha8Rng, dims: [usize; 3], size: f32) -> Tensor<3> {
    let values: Vec<f32> = (0..dims.iter().product()).map(|_| rng.random_range(-size..size)).collect();
    Tensor::from_data(TensorData::new(values, dims), &Device::flex())
}

/// Usually ordinary values, sometimes huge or tiny ones.
fn any_size(rng: &mut ChaCha8Rng) -> f32 {
    [1.0, 1.0, 3.0, 1e-6, 40.0, 1e4][rng.random_range(0..6)]
}

#[track_caller]
fn assert_close<const D: usize>(what: &str, fused: Tensor<D>, portable: Tensor<D>, tolerance: f64) {
    assert_within(what, fused, portable, tolerance, 1e-3);
}

/// The tolerance is a fraction of the largest value, or of `floor` where all are smaller.
#[track_caller]
fn assert_within<const D: usize>(what: &str, fused: Tensor<D>, portable: Tensor<D>, tolerance: f64, floor: f64) {
    assert_eq!(fused.dims(), portable.dims(), "{what}");
    let read = |tensor: Tensor<D>| tensor.into_data().iter::<f64>().collect::<Vec<_>>();
    let (fused, portable) = (read(fused), read(portable));
    let largest = portable.iter().fold(floor, |most: f64, value| most.max(value.abs()));
    for (index, (a, b)) in fused.iter().zip(&portable).enumerate() {
        assert!((a - b).abs() <= tolerance * largest, "{what}[{index}]: fused {a}, portable {b}");
    }
}

/// Runs `op` both ways on random inputs, of which some are strided and some are frozen.
#[track_caller]
fn check<const D: usize>(rng: &mut ChaCha8Rng, inputs: &[([usize; 3], f32)], op: impl Fn(&[Tensor<3>]) -> Tensor<D>) {
    let stored: Vec<(Tensor<3>, u32, bool)> = (inputs.iter().enumerate())
        .map(|(index, &([a, b, c], size))| {
            let form = rng.random_range(0..4);
            let dims = [[a, c, b], [a, b + 2, c], [a, b, c], [a, b, c]][form as usize];
            (random(rng, dims, size), form, index == 0 || rng.random_bool(0.8))
        })
        .collect();
    let seed = rng.random();
    let run = |dtype: DType| {
        let leaves: Vec<_> =
            stored.iter().map(|(x, _, learns)| x.clone().cast(dtype).autodiff().set_require_grad(*learns)).collect();
        assert_eq!(fuses(&leaves[0]), dtype == DType::F32);
        let view = |(x, (_, form, _)): (&Tensor<3>, &(_, u32, _))| match form {
            0 => x.clone().swap_dims(1, 2),
            1 => x.clone().narrow(1, 1, x.dims()[1] - 2),
            _ => x.clone(),
        };
        let output = op(&leaves.iter().zip(&stored).map(view).collect::<Vec<_>>());
        let weights = random(&mut ChaCha8Rng::seed_from_u64(seed), [1, 1, output.shape().num_elements()], 1.0);
        let gradients = (output.clone() * weights.cast(dtype).reshape(output.dims()).autodiff()).sum().backward();
        (output, leaves.iter().map(|leaf| leaf.grad(&gradients)).collect::<Vec<_>>())
    };
    let (fused, portable) = (run(DType::F32), run(DType::F64));
    assert_close("value", fused.0, portable.0, 1e-4);
    for (index, (fused, portable)) in fused.1.into_iter().zip(portable.1).enumerate() {
        assert_eq!(fused.is_some(), stored[index].2, "only inputs that learn get a gradient");
        if let Some(fused) = fused {
            // A saturated softmax's gradient is a small difference of terms as large as the input.
            let floor = 1e-3 * f64::from(inputs[0].1.clamp(1.0, 40.0));
            assert_within(&format!("gradient {index} of {inputs:?}"), fused, portable.unwrap(), 2e-3, floor);
        }
    }
}

fn matrix(x: &Tensor<3>) -> Tensor<2> {
    x.clone().squeeze_dim(0)
}

fn dense(x: &Tensor<3>) -> Weight {
    Weight::Dense(matrix(x))
}

/// Every third case has a cap.
fn readout(x: &Tensor<3>, case: usize) -> Readout {
    Readout { weight: dense(x), precision: Precision::F32, cap: case.is_multiple_of(3).then_some(2.0) }
}

fn vector(x: &Tensor<3>) -> Tensor<1> {
    x.clone().flatten(0, 2)
}

#[test]
fn linear_with_and_without_addends() {
    each_case(|rng| {
        let ([batch, slots, width], out, size) = (odd_dims(rng), rng.random_range(1..100), any_size(rng));
        let inputs =
            [([batch, slots, width], size), ([1, out, width], 1.0), ([1, 1, out], 1.0), ([batch, slots, out], 1.0)];
        check(rng, &inputs, |x| {
            linear(x[0].clone(), matrix(&x[1]), Some(vector(&x[2])), Some(x[3].clone()), Precision::F32)
        });
        check(rng, &inputs[..2], |x| linear(x[0].clone(), matrix(&x[1]), None, None, Precision::F32));
    });
}

#[test]
fn linear_with_an_adapter_and_an_input_that_is_computed_again() {
    each_case(|rng| {
        let ([batch, slots, width], out, rank) = (odd_dims(rng), rng.random_range(1..100), rng.random_range(1..20));
        let shapes = [[batch, slots, width], [1, out, width], [1, rank, width], [1, out, rank], [batch, slots, out]];
        let is_kept = rng.random_bool(0.5);
        check(rng, &shapes.map(|dims| (dims, 1.0)), |x| {
            let plain = x[0].clone().without_autodiff();
            let again = (!is_kept).then(|| Again::new(move || gelu(plain)));
            let adapter = Some(LowRank { down: matrix(&x[2]), up: matrix(&x[3]), scale: 0.7 });
            let layer = Affine { weight: dense(&x[1]), bias: None, adapter };
            layer.apply(gelu(x[0].clone()), again, Some(x[4].clone()), Precision::F32)
        });
    });
}

/// A random matrix in bf16 and in int8.
fn compact(rng: &mut ChaCha8Rng, dims: [usize; 2]) -> [CompactMatrix; 2] {
    let values = read(random(rng, [1, dims[0], dims[1]], 1.0));
    let rows = |rows: std::ops::Range<usize>| Ok::<_, ()>(values[rows.start * dims[1]..rows.end * dims[1]].to_vec());
    [CompactMatrix::bf16(dims, rows), CompactMatrix::int8(dims, rows)].map(Result::unwrap)
}

#[test]
fn compact_weights_in_a_layer_and_in_the_head() {
    each_case(|rng| {
        let [batch, slots, width] = odd_dims(rng);
        // The last is transposed in several parts.
        let out = [rng.random_range(2..100), 2100][usize::from(batch * slots < 20)];
        let targets: Vec<usize> = (0..slots).map(|_| rng.random_range(0..out)).collect();
        for weights in compact(rng, [out, width]) {
            let weight = || Weight::Compact(weights.clone());
            let shapes = [[batch, slots, width], [1, 1, out], [1, 3, width], [1, out, 3], [batch, slots, out]];
            let adapts = rng.random_bool(0.5);
            check(rng, &shapes.map(|dims| (dims, 1.0)), |x| {
                let adapter = LowRank { down: matrix(&x[2]), up: matrix(&x[3]), scale: 0.5 };
                let beside = linear(
                    linear(x[0].clone(), matrix(&x[2]), None, None, Precision::F32),
                    matrix(&x[3]),
                    None,
                    Some(x[4].clone()),
                    Precision::F32,
                );
                let layer = Affine { weight: weight(), bias: Some(vector(&x[1])), adapter: adapts.then_some(adapter) };
                layer.apply(x[0].clone(), None, Some(beside), Precision::F32)
            });
            check(rng, &[([1, slots, width], 0.3)], |x| {
                Readout::plain(weight(), Precision::F32).cross_entropy(matrix(&x[0]), &targets)
            });
            check(rng, &[([1, slots, width], 0.3)], |x| {
                Readout::plain(weight(), Precision::F32).entropy(matrix(&x[0]))
            });
        }
    });
}

#[test]
fn bf16_weights_give_the_bits_of_their_f32_copy_and_may_stay_in_their_file() {
    let rng = &mut ChaCha8Rng::seed_from_u64(0);
    let device = Device::flex();
    let dims = [301, 235];
    let wide = compact(rng, dims)[0].widened(&device);
    let mut bytes = vec![0xff; 6];
    bytes.extend(read(wide.clone()).iter().flat_map(|value| ((value.to_bits() >> 16) as u16).to_le_bytes()));
    let mut file = tempfile::tempfile().unwrap();
    std::io::Write::write_all(&mut file, &bytes).unwrap();
    let file = MappedFile::new(&file).unwrap();
    let mapped = CompactMatrix::mapped(dims, &file, 6).unwrap();
    for rows in [1, 2, 3, 17, 100] {
        let x = random(rng, [1, rows, dims[1]], 1.0);
        let layer = Affine { weight: Weight::Compact(mapped.clone()), bias: None, adapter: None };
        let found = layer.apply(x.clone(), None, None, Precision::F32);
        assert!(read(found) == read(linear(x, wide.clone(), None, None, Precision::F32)), "{rows} rows");
    }
    // A NaN, a misaligned start, and past the end.
    assert!([4, 5, 8].into_iter().all(|start| CompactMatrix::mapped(dims, &file, start).is_none()));
}

#[test]
fn swiglu_may_keep_its_inputs_in_bf16() {
    let rng = &mut ChaCha8Rng::seed_from_u64(0);
    let inputs = [random(rng, [2, 70, 150], 3.0), random(rng, [2, 70, 150], 3.0), random(rng, [1, 9, 150], 1.0)];
    let run = |rounds| {
        let [gate, value, weight] = inputs.clone().map(|x| x.autodiff().require_grad());
        let (inner, again) = lean_swiglu(gate.clone(), value.clone(), rounds);
        let y = Affine { weight: dense(&weight), bias: None, adapter: None }.apply(inner, again, None, Precision::F32);
        let gradients = y.clone().square().sum().backward();
        (read(y), [gate, value, weight].map(|x| x.grad(&gradients).unwrap()))
    };
    let (rounded, exact) = (run(true), run(false));
    assert!(rounded.0 == exact.0);
    for (rounded, exact) in rounded.1.into_iter().zip(exact.1) {
        assert!(read(rounded.clone()) != read(exact.clone()));
        assert_close("gradient", rounded, exact, 0.01);
    }
}

#[test]
fn orthogonalising_moves_each_singular_value_by_its_polynomial() {
    each_case(|rng| {
        let dims = [1, rng.random_range(1..70), rng.random_range(1..70)];
        let size = any_size(rng);
        let x = matrix(&random(rng, dims, size));
        assert_close("result", orthogonalised(x.clone()), orthogonalised(x.cast(DType::F64)), 1e-3);
    });
    // Its singular values are 0.6 and 0.8 of its norm.
    let found = orthogonalised(Tensor::from_data([[0.0, 3.0], [0.0, 0.0], [-4.0, 0.0]], &Device::flex()));
    let moved = |start| (0..5).fold(start, |x: f64, _| 3.4445 * x - 4.775 * x.powi(3) + 2.0315 * x.powi(5));
    let expected = Tensor::from_data([[0.0, moved(0.6)], [0.0, 0.0], [-moved(0.8), 0.0]], &Device::flex());
    assert_close("result", found, expected, 1e-4);
}

#[test]
fn entropy_in_any_number_of_chunks() {
    each_case(|rng| {
        let ([_, rows, width], vocabulary) = (odd_dims(rng), rng.random_range(2..200));
        let (inputs, chunk_rows) = ([([1, rows, width], 1.0), ([1, vocabulary, width], 1.0)], rng.random_range(1..100));
        check(rng, &inputs, |x| super::entropy::in_chunks(matrix(&x[0]), readout(&x[1], chunk_rows), chunk_rows));
    });
    let (hidden, weight) = (Tensor::from_data([[1.0]], &Device::flex()), [[7.0], [7.0], [-200.0]]);
    let halves = entropy(hidden, Tensor::from_data(weight, &Device::flex()), Precision::F32);
    assert!((halves.into_scalar::<f64>() - 2f64.ln()).abs() < 1e-5);
}

#[test]
fn softplus_transposition_and_the_balanced_divergence() {
    each_case(|rng| {
        let (dims, size) = (odd_dims(rng), any_size(rng));
        check(rng, &[(dims, size)], |x| softplus(x[0].clone()));
        check(rng, &[(dims, size)], |x| transpose(x[0].clone()));
        let gaussian = |x: &[Tensor<3>]| [x[0].clone(), x[1].clone().square() + 0.02];
        check(rng, &[(dims, 2.0); 4], |x| gaussian_kl(gaussian(&x[..2]), gaussian(&x[2..]), 0.8));
    });
}

#[test]
fn activations() {
    each_case(|rng| {
        let input = (odd_dims(rng), any_size(rng));
        check(rng, &[input], |x| gelu(x[0].clone()));
        check(rng, &[input], |x| gelu_erf(x[0].clone()));
        check(rng, &[(input.0, input.1.min(40.0)), input], |x| swiglu(x[0].clone(), x[1].clone()));
    });
}

#[test]
fn norms() {
    each_case(|rng| {
        let (dims, size) = (odd_dims(rng), any_size(rng));
        let inputs = [(dims, size), ([1, 1, dims[2]], 1.0), ([1, 1, dims[2]], 1.0)];
        check(rng, &inputs, |x| layer_norm(x[0].clone(), vector(&x[1]), Some(vector(&x[2])), 1e-5));
        check(rng, &inputs[..2], |x| rms_norm(x[0].clone(), vector(&x[1]), 1e-5));
    });
}

#[test]
fn rotary_positions() {
    each_case(|rng| {
        let ([batch, slots, _], half, heads) = (odd_dims(rng), rng.random_range(1..20), rng.random_range(1..4));
        let positions: Vec<usize> = (0..batch * slots).map(|_| rng.random_range(0..100_000)).collect();
        let rotation = Rotation::new(&positions, &(0..half).map(|pair| 0.5f64.powi(pair as i32)).collect::<Vec<_>>());
        check(rng, &[([batch, slots, 2 * half * heads], 1.0)], |x| rope(x[0].clone(), &rotation));
    });
}

#[test]
fn dropout_with_a_residual() {
    each_case(|rng| {
        let (input, draw) = ((odd_dims(rng), any_size(rng)), Dropout::new(0.3, rng.random()));
        check(rng, &[input, input], |x| dropout(x[0].clone(), draw, Some(x[1].clone())));
    });
}

#[test]
fn dropout_keeps_the_mean_and_its_draws_are_independent() {
    let draw =
        |seed| dropout(Tensor::<3>::ones([50, 40, 50], &Device::flex()), Dropout::new(0.25, seed), None).flatten(0, 2);
    let mean = |x: Tensor<1>| x.mean().into_scalar::<f32>();
    assert!((mean(draw(7).equal_elem(0.0).float()) - 0.25).abs() < 0.01);
    assert!((mean(draw(7)) - 1.0).abs() < 0.01);
    assert!((mean(draw(7) * draw(8)) - 1.0).abs() < 0.015, "two seeds");
    for gap in [1, 50, 2000] {
        assert!(
            (mean(draw(7).narrow(0, gap, 98_000) * draw(7).narrow(0, 0, 98_000)) - 1.0).abs() < 0.015,
            "{gap} apart"
        );
    }
}

#[test]
fn dropout_is_the_same_in_a_part_of_the_batch_with_less_padding() {
    let draw =
        |dims, first| dropout(Tensor::<3>::ones(dims, &Device::flex()), Dropout::new(0.5, 3).starting_at(first), None);
    assert_eq!(read(draw([4, 9, 8], 0).narrow(0, 2, 2).narrow(1, 0, 5)), read(draw([2, 5, 8], 2)));
}

#[test]
fn a_product_in_bf16_is_near_the_exact_one_and_has_gradients_in_f32() {
    let mut rng = ChaCha8Rng::seed_from_u64(0);
    let [x, weight] =
        [5, 7].map(|rows| random(&mut rng, [1, rows, 32], 1.0).squeeze_dim::<2>(0).autodiff().require_grad());
    let (rounded, exact) = (
        super::multiplied_in(DType::BF16, x.clone(), weight.clone().transpose()),
        x.matmul(weight.clone().transpose()),
    );
    assert!(read(rounded.clone()) != read(exact.clone()));
    assert_close("product", rounded.clone(), exact, 0.02);
    assert_eq!(weight.grad(&rounded.sum().backward()).unwrap().dtype(), DType::F32);
}

#[test]
fn gathered_rows_with_repeats() {
    each_case(|rng| {
        let dims = odd_dims(rng);
        let rows: Vec<usize> = (0..rng.random_range(1..200)).map(|_| rng.random_range(0..dims[0] * dims[1])).collect();
        check(rng, &[(dims, 1.0)], |x| gather_rows(x[0].clone(), &rows));
    });
}

#[test]
fn cross_entropy_in_kept_and_recomputed_chunks() {
    each_case(|rng| {
        let ([_, rows, width], vocabulary) = (odd_dims(rng), rng.random_range(2..300));
        let (size, chunk_rows) = (any_size(rng).min(40.0), rng.random_range(1..40));
        let targets: Vec<usize> = (0..rows).map(|_| rng.random_range(0..vocabulary)).collect();
        check(rng, &[([1, rows, width], size), ([1, vocabulary, width], 1.0)], |x| {
            super::cross_entropy::in_chunks(matrix(&x[0]), readout(&x[1], chunk_rows), &targets, chunk_rows)
        });
    });
}

#[test]
fn a_weight_used_three_times_gathers_all_three_gradients() {
    let table = random(&mut ChaCha8Rng::seed_from_u64(0), [1, 9, 9], 1.0);
    let gradient = |dtype| {
        let table = matrix(&table).cast(dtype).autodiff().require_grad();
        let hidden = linear(gather_rows(table.clone(), &[3, 3, 8]), table.clone(), None, None, Precision::F32);
        table.grad(&cross_entropy(hidden, table.clone(), &[0, 3, 5], Precision::F32).sum().backward()).unwrap()
    };
    assert_close("gradient", gradient(DType::F32), gradient(DType::F64), 1e-5);
}

#[test]
fn attention_over_parts_with_grouped_heads_and_any_mask() {
    each_case(|rng| {
        let (batch, slots) = ([1, 2, 9][rng.random_range(0..3)], rng.random_range(1..110));
        let (size, key_heads, sharing) = (rng.random_range(1..34), rng.random_range(1..3), rng.random_range(1..3));
        let parts: Vec<usize> = (0..rng.random_range(1..6)).map(|_| rng.random_range(1..40)).collect();
        let (density, banded) = ([0.02, 0.5, 1.0][rng.random_range(0..3)], rng.random_bool(0.5));
        // Every seventh query sees nothing, nor does a whole band; a banded mask leaves wide gaps.
        let mask = Mask::from_fn([batch, slots, parts.iter().sum()], |_, query, key| {
            query % 7 != 6 && query < 96 && !(banded && (key / 20 + query / 48) % 2 == 1) && rng.random_bool(density)
        });
        let draw = rng.random_bool(0.5).then(|| Dropout::new(0.2, rng.random()));
        let mut inputs = vec![([batch, slots, size * key_heads * sharing], any_size(rng).min(40.0))];
        inputs.extend(parts.iter().flat_map(|&keys| [([batch, keys, size * key_heads], 1.0); 2]));
        check(rng, &inputs, |x| {
            let memory: Vec<_> =
                x[1..].chunks(2).map(|pair| KeyValues::new(pair[0].clone(), pair[1].clone())).collect();
            attention(x[0].clone(), &memory, key_heads * sharing, &mask, draw)
        });
    });
}

/// Rows of up to `longest` slots, one after another, and the slots of a tensor that holds them and a few more.
fn packed(rng: &mut ChaCha8Rng, batch: usize, longest: usize) -> (Ragged, usize) {
    let mut end = 0;
    let mut next = |_| {
        let start = end;
        end += rng.random_range(0..=longest);
        start..end
    };
    let rows = Ragged::new((0..batch).map(&mut next), longest);
    (rows, end + rng.random_range(1..3))
}

#[test]
fn attention_and_dropout_over_ragged_rows_and_shared_prefixes() {
    each_case(|rng| {
        let batch = [1, 3, 9][rng.random_range(0..3)];
        let slots = [1, rng.random_range(1..70)][rng.random_range(0..2)];
        let (size, key_heads, sharing) = (rng.random_range(1..20), rng.random_range(1..3), rng.random_range(1..4));
        let (queries, total) = packed(rng, batch, slots);
        let mut inputs = vec![([1, total, size * key_heads * sharing], 1.0)];
        let mut parts = Vec::new();
        for _ in 0..rng.random_range(1..6) {
            let longest = rng.random_range(1..30);
            let (rows, total) = packed(rng, batch, longest);
            let mut owners: Vec<_> = (0..batch).map(|_| rng.random_range(0..batch)).collect();
            if rng.random_bool(0.7) {
                owners.sort_unstable();
            }
            parts.push(Ragged::new(owners.iter().map(|&owner| rows.rows()[owner].clone()), longest));
            inputs.extend([([1, total, size * key_heads], 1.0); 2]);
        }
        let is_stored = |row: usize| {
            let of_part =
                |part: &Ragged| (0..part.length()).map(|slot| slot < part.rows()[row].len()).collect::<Vec<_>>();
            parts.iter().flat_map(of_part).collect::<Vec<_>>()
        };
        let visible = (0..batch).flat_map(|row| is_stored(row).repeat(slots)).map(|is| is && rng.random_bool(0.8));
        let dims = [batch, slots, parts.iter().map(Ragged::length).sum()];
        let mask = Mask::ragged(dims, visible.collect(), Some(queries.clone()));
        let draw = rng.random_bool(0.5).then(|| Dropout::new(0.2, rng.random()));
        let real: Vec<_> = queries.rows().iter().cloned().flatten().collect();
        if real.is_empty() {
            return;
        }
        check(rng, &inputs, |x| {
            let part = |(pair, rows): (&[Tensor<3>], &Ragged)| {
                KeyValues::new(pair[0].clone(), pair[1].clone()).with_rows(Some(rows.clone()))
            };
            let memory: Vec<_> = x[1..].chunks(2).zip(&parts).map(part).collect();
            gather_rows(attention(x[0].clone(), &memory, key_heads * sharing, &mask, draw), &real)
        });

        let (x, draw) = (random(rng, [1, total, 5], 1.0), Dropout::new(0.5, 1));
        let as_padded = queries.packed(dropout(queries.padded(x.clone()), draw, None), x.dims());
        let found = ragged_dropout(x, Some(&queries), draw, None);
        assert!(read(gather_rows(found, &real)) == read(gather_rows(as_padded, &real)));
    });
}

#[test]
fn long_attention_in_blocks_with_a_window_a_scale_and_a_cap() {
    for seed in 0..6 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let [slots, cached, window] = [129..300, 1..60, 20..400].map(|range| rng.random_range(range));
        let sees = |query: usize, key: usize| key <= cached + query && cached + query - key < window;
        let mask = Mask::from_fn([2, slots, cached + slots], |row, query, key| query % 50 != row && sees(query, key));
        let scoring = Scoring { scale: Some(0.7), cap: (seed % 2 == 0).then_some(1.5), ..Scoring::default() };
        let draw = (seed % 3 == 0).then(|| Dropout::new(0.2, seed));
        let inputs = [[2, slots, 16], [2, cached + slots, 8], [2, cached + slots, 8]].map(|dims| (dims, 2.0));
        check(rng, &inputs, |x| {
            attention_in(scoring, x[0].clone(), &[KeyValues::new(x[1].clone(), x[2].clone())], 4, &mask, draw)
        });
    }
}

#[test]
fn a_few_queries_read_a_long_cache_where_it_lies() {
    for seed in 0..4 {
        let rng = &mut ChaCha8Rng::seed_from_u64(seed);
        let [slots, filled, spare, window] = [1..5, 512..600, 0..90, 20..700].map(|range| rng.random_range(range));
        let capacity = filled + spare;
        let sees = |query: usize, key: usize| key <= filled + query && filled + query - key < window;
        let mask = Mask::from_fn([2, slots, filled + slots], |row, query, key| query + row != 1 && sees(query, key));
        assert!(super::attention_in_place::suits(&mask));
        let scoring = Scoring { scale: Some(0.7), cap: (seed % 2 == 0).then_some(1.5), ..Scoring::default() };
        let dims = [[2, slots, 16], [2, capacity, 8], [2, capacity, 8], [2, slots, 8], [2, slots, 8]];
        let inputs = dims.map(|dims| random(rng, dims, 2.0));
        // The last case has its rows in another order.
        let owners = if seed < 3 { [0, 1] } else { [1, 0] };
        let rows = Ragged::new(owners.map(|row| row * capacity..row * capacity + filled), filled);
        let [fused, portable] = [DType::F32, DType::F64].map(|dtype| {
            let [queries, keys, values, new_keys, new_values] = inputs.clone().map(|x| x.cast(dtype));
            let memory =
                [KeyValues::new(keys, values).with_rows(Some(rows.clone())), KeyValues::new(new_keys, new_values)];
            attention_in(scoring, queries, &memory, 4, &mask, None)
        });
        assert_close("value", fused, portable, 1e-4);
    }
}

#[test]
fn rope_on_a_part_of_each_head() {
    let rotation = Rotation::new(&[0, 5, 9], &[1.0, 0.1]).within(7, 1.3);
    check(&mut ChaCha8Rng::seed_from_u64(0), &[([1, 3, 14], 1.0)], |x| rope(x[0].clone(), &rotation));
}

#[test]
fn attention_in_bf16_is_near_that_in_f32() {
    let rng = &mut ChaCha8Rng::seed_from_u64(0);
    let inputs = [(); 3].map(|()| random(rng, [1, 130, 128], 1.0));
    let mask = Mask::from_fn([1, 130, 130], |_, query, key| key <= query);
    let run = |precision| {
        let [queries, keys, values] = inputs.clone().map(|x| x.autodiff().require_grad());
        let mixed = attention_in(
            Scoring { precision, ..Scoring::default() },
            queries.clone(),
            &[KeyValues::new(keys.clone(), values)],
            2,
            &mask,
            None,
        );
        let gradients = mixed.clone().square().sum().backward();
        [mixed.without_autodiff(), queries.grad(&gradients).unwrap(), keys.grad(&gradients).unwrap()]
    };
    for (rounded, exact) in run(Precision::Bf16).into_iter().zip(run(Precision::F32)) {
        assert_eq!(read(rounded.clone()) != read(exact.clone()), Precision::Bf16.is_available(&Device::flex()));
        assert_close("attention", rounded, exact, 0.05);
    }
}

#[test]
fn attention_matches_a_hand_calculation() {
    let tensor = |values: [[f32; 1]; 2]| Tensor::<3>::from_data([values], &Device::flex());
    let memory = KeyValues::new(tensor([[0.0], [3f32.ln()]]), tensor([[4.0], [8.0]]));
    let mask = Mask::new([1, 2, 2], vec![true, true, false, false]);
    // Weights 1/4 and 3/4 for the first query; the second sees nothing.
    assert_close("value", attention(tensor([[1.0], [1.0]]), &[memory], 1, &mask, None), tensor([[7.0], [0.0]]), 1e-6);
}

#[test]
fn adamw_with_clipping_and_averaging() {
    each_case(|rng| {
        let (length, size) = (rng.random_range(1..40_000), any_size(rng));
        let [weights, gradient] = [1.0, size].map(|size| vector(&random(rng, [1, 1, length], size)));
        let run = |dtype| {
            let mut weights = weights.clone().cast(dtype);
            let mut moments = Moments::new(weights.zeros_like(), weights.zeros_like(), Some(weights.clone()));
            for step in 1..4 {
                let update =
                    AdamW { weight_decay: 0.1, gradient_scale: 0.5, average_decay: 0.9, ..AdamW::new(step, 0.1) };
                (weights, moments) = update.update(weights, gradient.clone().cast(dtype), moments);
            }
            [
                weights,
                moments.first,
                moments.second,
                moments.average.unwrap(),
                squared_norm(gradient.clone().cast(dtype)),
            ]
        };
        run(DType::F32).into_iter().zip(run(DType::F64)).for_each(|(a, b)| assert_close("state", a, b, 1e-5));
    });
}

#[test]
fn adamw_matches_a_hand_calculation() {
    let scalar = |value: f32| Tensor::<1>::from_data([value], &Device::flex());
    let update = AdamW { weight_decay: 0.5, ..AdamW::new(2, 0.1) };
    let (weights, _) = update.update(scalar(1.0), scalar(2.0), Moments::new(scalar(0.1), scalar(0.001), None));
    // m = 0.29 / 0.19, v = 0.004999 / 0.001999; w = 0.95 - 0.1 m / sqrt(v).
    assert_close("weight", weights, scalar(0.853_481_8), 1e-6);
}

#[test]
fn a_nan_reaches_the_loss() {
    let x = Tensor::<3>::from_data([[[f32::NAN, 1.0]]], &Device::flex());
    let ones = Tensor::<3>::ones([1, 1, 2], &Device::flex());
    let mixed =
        attention(gelu(x), &[KeyValues::new(ones.clone(), ones.clone())], 1, &Mask::new([1; 3], vec![true]), None);
    assert!(cross_entropy(matrix(&mixed), matrix(&ones), &[0], Precision::F32).into_scalar::<f32>().is_nan());
}
