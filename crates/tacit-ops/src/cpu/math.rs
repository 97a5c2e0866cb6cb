//! Branch-free arithmetic that the compiler can turn into vector instructions.

use std::hint::black_box;

/// Reductions keep this many running values, because float addition may not be reordered for us.
pub const LANES: usize = 16;

/// `e^x` to about 2e-7 relative error; exactly 0 below -60, and NaN for NaN.
///
/// The cut-off keeps later products clear of subnormal numbers, which are slow on many processors.
#[inline(always)]
pub fn exp(x: f32) -> f32 {
    const ROUNDER: f32 = 12_582_912.0; // 1.5 * 2^23: adding it leaves round(x) in the low bits
    const LN_2_HIGH: f32 = 0.693_359_4;
    const LN_2_LOW: f32 = -2.121_944_4e-4;
    let clamped = if x > 88.0 { 88.0 } else { x };
    let clamped = if clamped < -60.0 { -60.0 } else { clamped };
    let shifted = clamped.mul_add(std::f32::consts::LOG2_E, ROUNDER);
    let n = shifted - ROUNDER;
    let r = n.mul_add(-LN_2_LOW, n.mul_add(-LN_2_HIGH, clamped)); // x = n ln 2 + r
    let series = r.mul_add(1.0 / 720.0, 1.0 / 120.0);
    let series = series.mul_add(r, 1.0 / 24.0).mul_add(r, 1.0 / 6.0).mul_add(r, 0.5);
    let series = series.mul_add(r, 1.0).mul_add(r, 1.0);
    let two_to_n = f32::from_bits(shifted.to_bits().wrapping_add(127) << 23);
    if x < -60.0 { 0.0 } else { series * two_to_n }
}

/// `ln x` to about 2e-7, for a normal `x` above 0. NaN and infinity give NaN.
#[inline(always)]
pub fn ln(x: f32) -> f32 {
    // x = m 2^n, with m within a factor √2 of 1.
    let n = (x.to_bits().wrapping_sub(std::f32::consts::FRAC_1_SQRT_2.to_bits()) as i32) >> 23;
    let m = f32::from_bits(x.to_bits().wrapping_sub((n << 23) as u32));
    x.mul_add(0.0, (n as f32).mul_add(std::f32::consts::LN_2, ln_of_ratio((m - 1.0) / (m + 1.0))))
}

/// `ln((1 + z) / (1 - z))`, for `z` within ±1/3.
#[inline(always)]
pub fn ln_of_ratio(z: f32) -> f32 {
    let square = z * z;
    let series = square.mul_add(2.0 / 11.0, 2.0 / 9.0).mul_add(square, 2.0 / 7.0).mul_add(square, 2.0 / 5.0);
    series.mul_add(square, 2.0 / 3.0).mul_add(square, 2.0) * z
}

#[inline(always)]
pub fn sigmoid(x: f32) -> f32 {
    let decay = exp(-x.abs());
    (if x < 0.0 { decay } else { 1.0 }) / (1.0 + decay)
}

/// `cap · tanh(x / cap)`, and its slope.
#[inline(always)]
pub fn soft_cap(x: f32, cap: f32) -> (f32, f32) {
    let tanh = 2.0 * sigmoid(2.0 * x / cap) - 1.0;
    (cap * tanh, 1.0 - tanh * tanh)
}

#[inline(always)]
pub fn add_to(sums: &mut [f32], values: &[f32]) {
    for (sum, value) in sums.iter_mut().zip(values) {
        *sum += value;
    }
}

/// Folds pairs of elements into [`LANES`] running values, then merges those.
#[inline(always)]
fn reduce(
    a: &[f32],
    b: &[f32],
    start: f32,
    fold: impl Fn(f32, f32, f32) -> f32,
    merge: impl Fn(f32, f32) -> f32,
) -> f32 {
    let (a_chunks, a_rest) = a.as_chunks::<LANES>();
    let (b_chunks, b_rest) = b.as_chunks::<LANES>();
    let mut lanes = [start; LANES];
    for (a, b) in a_chunks.iter().zip(b_chunks) {
        for lane in 0..LANES {
            lanes[lane] = fold(lanes[lane], a[lane], b[lane]);
        }
    }
    // Without these the compiler shapes each stage after the narrower one that follows it.
    let lanes = black_box(lanes);
    let quarter = |lane: usize| merge(merge(lanes[lane], lanes[lane + 4]), merge(lanes[lane + 8], lanes[lane + 12]));
    let four = black_box([quarter(0), quarter(1), quarter(2), quarter(3)]);
    let total = merge(merge(four[0], four[1]), merge(four[2], four[3]));
    a_rest.iter().zip(b_rest).fold(total, |total, (&a, &b)| fold(total, a, b))
}

#[inline(always)]
pub fn sum(values: &[f32]) -> f32 {
    reduce(values, values, 0.0, |total, a, _| total + a, |a, b| a + b)
}

#[inline(always)]
pub fn dot(a: &[f32], b: &[f32]) -> f32 {
    reduce(a, b, 0.0, |total, a, b| a.mul_add(b, total), |a, b| a + b)
}

#[inline(always)]
pub fn max(values: &[f32]) -> f32 {
    let larger = |a: f32, b: f32| if b > a { b } else { a };
    reduce(values, values, f32::MIN, |most, a, _| larger(most, a), larger)
}

/// Calls `change(index of the vector, vector)` on each whole vector of `row`, with no loop for a remainder.
#[inline(always)]
pub fn each_vector(row: &mut [f32], mut change: impl FnMut(usize, &mut [f32; LANES])) {
    for (index, lanes) in row.as_chunks_mut::<LANES>().0.iter_mut().enumerate() {
        change(index, lanes);
        // Without this the compiler vectorises across vectors, by gathers and scatters.
        black_box(());
    }
}

/// Replaces `row` by `e^(row - max)`, and returns the maximum and the new row's sum.
#[inline(always)]
pub fn exponentiate(row: &mut [f32]) -> (f32, f32) {
    let most = max(row);
    for value in row.iter_mut() {
        *value = exp(*value - most);
    }
    (most, sum(row))
}
