//! Loops over a whole model's numbers, for crates that are compiled with too little optimisation to vectorise them.

/// Whether none is NaN or infinite.
#[inline(never)]
pub fn are_finite(values: &[f32]) -> bool {
    values.iter().fold(true, |all, value| all & value.is_finite())
}

/// Appends little-endian bf16 numbers.
#[inline(never)]
pub fn extend_from_bf16(values: &mut Vec<f32>, bytes: &[u8]) {
    values.extend(bytes.as_chunks().0.iter().map(|&[low, high]| f32::from_le_bytes([0, 0, low, high])));
}
