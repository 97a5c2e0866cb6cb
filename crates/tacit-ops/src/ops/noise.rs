//! Counter-based random numbers, which depend only on a key and an index, so that any device can generate them.

use std::f32::consts::TAU;

use burn::prelude::*;
use rayon::prelude::*;

use crate::is_cpu;

const MULTIPLIER: u32 = 0x85eb_ca6b;
/// The step between uniform numbers of 24 bits, which f32 holds exactly.
const UNIT: f32 = 1.0 / (1 << 24) as f32;

/// 24 random bits for an index, under two keys.
#[inline(always)]
pub(super) fn bits(index: u32, keys: [u32; 2]) -> u32 {
    let mix = |bits: u32| (bits ^ (bits >> 16)).wrapping_mul(MULTIPLIER);
    mix(mix(mix(index ^ keys[0]) ^ keys[1])) >> 8
}

/// [`bits`] for each of `indices` in each line of `keys`, on the device: `[lines, indices]`.
pub(super) fn bits_on(device: &Device, indices: impl Iterator<Item = u32>, keys: &[[u32; 2]]) -> Tensor<2, Int> {
    let upload = |values: Vec<i32>| Tensor::<1, Int>::from_data(&values[..], &device.clone().without_autodiff());
    let indices = upload(indices.map(|index| index as i32).collect());
    let dims = [keys.len(), indices.dims()[0]];
    let key =
        |side: usize| upload(keys.iter().map(|key| key[side] as i32).collect()).unsqueeze_dim::<2>(1).expand(dims);
    // The integers are signed, so a shift brings in copies of the top bit.
    let shifted =
        |x: Tensor<2, Int>, by: i32| x.bitwise_right_shift_scalar(by).bitwise_and_scalar((u32::MAX >> by) as i32);
    let mix = |x: Tensor<2, Int>| x.clone().bitwise_xor(shifted(x, 16)) * MULTIPLIER as i32;
    shifted(mix(mix(mix(indices.unsqueeze::<2>().expand(dims).bitwise_xor(key(0))).bitwise_xor(key(1)))), 8)
}

pub(super) fn halves(key: u64) -> [u32; 2] {
    [key as u32, (key >> 32) as u32]
}

/// Standard normal noise `[keys, width]` by the Box-Muller transform. Devices differ in it by rounding alone.
pub fn normal_rows(keys: &[u64], width: usize, device: &Device) -> Tensor<2> {
    let keys: Vec<_> = keys.iter().copied().map(halves).collect();
    if !is_cpu(device) {
        return portable_normals(&keys, width, device);
    }
    let mut values = vec![0.0; keys.len() * width];
    values.par_chunks_mut(width).zip(&keys).for_each(|(row, &key)| {
        for (value, index) in row.iter_mut().zip(0..) {
            let [radius, angle] = [0, 1].map(|side| (bits(2 * index + side, key) + 1) as f32 * UNIT);
            *value = (-2.0 * radius.ln()).sqrt() * ((angle - 0.5) * TAU).cos();
        }
    });
    Tensor::from_data(TensorData::new(values, [keys.len(), width]), device)
}

fn portable_normals(keys: &[[u32; 2]], width: usize, device: &Device) -> Tensor<2> {
    let uniform = |side| (bits_on(device, (0..width as u32).map(|index| 2 * index + side), keys) + 1).float() * UNIT;
    // A GPU's logarithm can be a little above 0 near 1, and its cosine is best within ±π.
    (uniform(0).log() * -2.0).clamp_min(0.0).sqrt() * ((uniform(1) - 0.5) * TAU).cos()
}

#[test]
fn both_forms_draw_the_same_standard_normal_noise() {
    let keys = [0x1234_5678_9abc_def0, u64::MAX, 0];
    let device = Device::flex();
    let noise = normal_rows(&keys, 100_000, &device);
    let gap = noise.clone() - portable_normals(&keys.map(halves), 100_000, &device);
    let mean = |x: Tensor<2>| crate::read_scalar(x.mean());
    let part = |row, start| noise.clone().narrow(0, row, 1).narrow(1, start, 99_999);
    assert!(crate::read_scalar(gap.abs().max()) < 1e-5);
    assert!(mean(noise.clone()).abs() < 0.01 && (mean(noise.clone().square()) - 1.0).abs() < 0.01);
    assert!((mean(noise.clone().square().square()) - 3.0).abs() < 0.06, "the tails");
    assert!(mean(part(0, 0) * part(0, 1)).abs() < 0.015 && mean(part(1, 0) * part(2, 0)).abs() < 0.015);
}
