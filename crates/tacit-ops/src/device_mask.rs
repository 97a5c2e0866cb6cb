//! An attention mask in a device's memory, which all layers share.

use std::ops::Range;

use burn::prelude::*;

use crate::bucket;

/// Queries whose scores are computed together.
pub const BLOCK: usize = 128;
const BITS: usize = 32;

#[derive(Debug)]
pub struct DeviceMask {
    /// The keys, with their padding.
    pub keys: usize,
    /// For each block of queries, a stretch that holds every key that they attend to.
    pub keys_of_blocks: Vec<Range<usize>>,
    /// 1 for each query that attends to any key, `[batch, queries, 1]`.
    pub sees_any: Tensor<3>,
    hidden: Hidden,
}

#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "a pass has a few masks at most")]
enum Hidden {
    /// Of a single block.
    Flags(Tensor<4, Bool>),
    /// A bit for each flag, `[batch, queries, words, 1]`. A GPU may give a whole word to a flag.
    Bits(Vec<Tensor<4, Int>>),
}

impl DeviceMask {
    /// `visible` is `[batch, queries, real]`, and is padded to `keys`. A query that attends to nothing gets its block's
    /// first key, since a softmax over nothing is NaN.
    pub fn new(visible: &[bool], [batch, queries, real]: [usize; 3], keys: usize, device: &Device) -> Self {
        let lines = |block: usize| {
            let own = block * BLOCK..queries.min((block + 1) * BLOCK);
            let of_row = move |row: usize| own.clone().map(move |at| &visible[(row * queries + at) * real..][..real]);
            (0..batch).flat_map(of_row)
        };
        let stretch = |block: usize| {
            let first = lines(block).filter_map(|line| line.iter().position(|&sees| sees)).min().unwrap_or(0);
            let last = lines(block).filter_map(|line| line.iter().rposition(|&sees| sees)).max().unwrap_or(0);
            let length = bucket(last + 1 - first, device).min(keys);
            let start = first.min(keys - length);
            if queries <= BLOCK { 0..keys } else { start..start + length }
        };
        let keys_of_blocks: Vec<_> = (0..queries.div_ceil(BLOCK)).map(stretch).collect();
        let flags = |block: usize, width: usize| {
            let Range { start, end } = keys_of_blocks[block];
            let mut hidden = Vec::new();
            for line in lines(block) {
                let first = hidden.len();
                hidden.extend(line[start..end.min(real)].iter().map(|sees| !sees));
                hidden.resize(first + width, true);
                hidden[first] &= line.contains(&true);
            }
            hidden
        };
        let packed = |(block, keys): (usize, &Range<usize>)| {
            let words = keys.len().div_ceil(BITS);
            let word = |flags: &[bool]| flags.iter().rev().fold(0, |word, &flag| word << 1 | i32::from(flag));
            let bits: Vec<i32> = flags(block, words * BITS).chunks(BITS).map(word).collect();
            let dims = [batch, bits.len() / (batch * words), words, 1];
            Tensor::from_data(TensorData::new(bits, dims), device)
        };
        let hidden = match queries <= BLOCK {
            true => {
                Hidden::Flags(Tensor::from_data(TensorData::new(flags(0, keys), [batch, 1, queries, keys]), device))
            }
            false => Hidden::Bits(keys_of_blocks.iter().enumerate().map(packed).collect()),
        };
        let sees_any: Vec<_> = visible.chunks_exact(real).map(|line| f32::from(line.contains(&true))).collect();
        let sees_any = Tensor::from_data(TensorData::new(sees_any, [batch, queries, 1]), device);
        Self { keys, keys_of_blocks, sees_any, hidden }
    }

    /// `[batch, 1, queries, keys]` for a block and its stretch of keys. `true` hides a key.
    pub fn hidden(&self, block: usize) -> Tensor<4, Bool> {
        let bits = match &self.hidden {
            Hidden::Flags(flags) => return flags.clone(),
            Hidden::Bits(blocks) => blocks[block].clone(),
        };
        let [batch, queries, words, _] = bits.dims();
        let dims = [batch, queries, words, BITS];
        let shifts = Tensor::<1, Int>::arange(0..BITS as i64, &bits.device()).reshape([1, 1, 1, BITS]);
        let flags = bits.expand(dims).bitwise_right_shift(shifts.expand(dims)).bitwise_and_scalar(1);
        flags.reshape([batch, 1, queries, words * BITS]).narrow(3, 0, self.keys_of_blocks[block].len()).equal_elem(1)
    }
}
