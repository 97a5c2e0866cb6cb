//! Attention of a few queries to a long cache, in plain Burn operations. It joins the parts' scores, which are small,
//! and reads their keys and values where they lie.

use burn::prelude::*;
use burn::tensor::activation::softmax;

use super::scoring::Scoring;
use crate::device::note_shape;
use crate::{KeyValues, Mask, bucket};

/// Below this many keys, one copy of them takes fewer kernels.
const LEAST_KEYS: usize = 512;
const MOST_QUERIES: usize = 16;

pub fn suits(mask: &Mask) -> bool {
    let [_, queries, keys] = mask.dims();
    queries <= MOST_QUERIES && keys >= LEAST_KEYS
}

/// Outside autodiff, and without dropout.
pub fn attend(queries: Tensor<3>, parts: &[KeyValues], heads: usize, mask: &Mask, scoring: Scoring) -> Tensor<3> {
    let [batch, slots, width] = queries.dims();
    let (device, dtype, head_size) = (queries.device(), queries.dtype(), width / heads);
    let key_heads = parts[0].dims()[2] / head_size;
    // Query heads that share a key head are stacked.
    let stacked = heads / key_heads * slots;
    let by_head = |x: Tensor<3>| {
        let [_, length, width] = x.dims();
        x.reshape([batch, length, width / head_size, head_size]).swap_dims(1, 2)
    };
    let padded = |x: Tensor<4>, length: usize| match length - x.dims()[3] {
        0 => x,
        added => Tensor::cat(vec![x, Tensor::<4>::zeros([batch, key_heads, stacked, added], &device).cast(dtype)], 3),
    };
    // A buffer's empty slots fill its part up to a bucket.
    let stored = |part: &KeyValues| {
        let used = part.dims()[1];
        let room = if part.starts_each_row() { part.clone() } else { part.clone().padded() };
        let length = bucket(used, &device).min(room.keys.dims()[1]);
        note_shape(&[batch, heads, slots, length, head_size]);
        ([room.keys, room.values].map(|x| by_head(x).narrow(2, 0, length)), used)
    };
    let parts: Vec<_> = parts.iter().map(stored).collect();

    let query = by_head(queries).reshape([batch, key_heads, stacked, head_size]);
    let score = |([keys, _], used): &([Tensor<4>; 2], usize)| {
        query.clone().matmul(keys.clone().swap_dims(2, 3)).narrow(3, 0, *used)
    };
    let keys = bucket(mask.dims()[2], &device);
    let scores = padded(Tensor::cat(parts.iter().map(score).collect(), 3), keys) * scoring.scale_for(head_size);
    let on_device = mask.on(&device, keys);
    let hidden = on_device.hidden(0).repeat_dim(2, heads / key_heads).expand([batch, key_heads, stacked, keys]);
    let weights = softmax(super::capped(scores, scoring.cap).mask_fill(hidden, -1e30), 3);

    let mut start = 0;
    let mix = |([_, values], used): ([Tensor<4>; 2], usize)| {
        let own = weights.clone().narrow(3, start, used);
        start += used;
        padded(own, values.dims()[2]).matmul(values)
    };
    let mixed = parts.into_iter().map(mix).reduce(|sum, part| sum + part).expect("there is a part");
    let mixed = mixed.reshape([batch, heads, slots, head_size]).swap_dims(1, 2).reshape([batch, slots, width]);
    mixed * on_device.sees_any.clone().cast(dtype)
}
