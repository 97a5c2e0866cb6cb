//! Attention in plain Burn operations. Long rows go a block of queries at a time, and the backward pass computes each
//! block's scores again, so memory grows with the length and not with its square.

use std::ops::Range;
use std::sync::Arc;

use burn::prelude::*;
use burn::tensor::activation::softmax;

use super::recompute::recompute_from;
use super::scoring::{Scoring, numbered};
use crate::device::note_shape;
use crate::device_mask::BLOCK;
use crate::{Dropout, KeyValues, Mask, bucket};

pub fn attend(
    queries: Tensor<3>,
    mut parts: Vec<KeyValues>,
    heads: usize,
    mask: &Mask,
    dropout: Option<Dropout>,
    scoring: Scoring,
) -> Tensor<3> {
    let [batch, slots, width] = queries.dims();
    let device = queries.device().without_autodiff();
    let dtype = queries.dtype();
    let head_size = width / heads;
    let key_width = parts[0].keys.dims()[2];
    let keys = bucket(mask.dims()[2], &device);
    if keys > mask.dims()[2] {
        let padding = Tensor::<3>::zeros([batch, keys - mask.dims()[2], key_width], &queries.device()).cast(dtype);
        parts.push(KeyValues::new(padding.clone(), padding));
    }
    let lengths = parts.iter().map(|part| part.keys.dims()[1]).enumerate().filter(|_| dropout.is_some());
    let key_numbers = lengths.flat_map(|(part, length)| (0..length).map(move |slot| numbered(part, slot))).collect();
    let memory = KeyValues::join(&parts);
    let by_head = |x: Tensor<3>| {
        let [_, length, width] = x.dims();
        x.reshape([batch, length, width / head_size, head_size]).swap_dims(1, 2)
    };
    let [query, key, value] = [queries, memory.keys, memory.values].map(by_head);

    let on_device = mask.on(&device, keys);
    let block = |(index, keys): (usize, &Range<usize>)| {
        let queries = index * BLOCK..slots.min((index + 1) * BLOCK);
        let inputs = vec![part_of(query.clone(), &queries), key.clone(), value.clone()];
        let is_small = slots <= BLOCK && slots * keys.len() <= BLOCK * BLOCK;
        let block = Block { queries, keys: keys.clone(), key_numbers: Arc::clone(&key_numbers), dropout, scoring };
        let on_device = on_device.clone();
        let attend = move |_: &Nothing, inputs: &[Tensor<4>]| block.attend(inputs, on_device.hidden(index));
        if is_small { attend(&Nothing {}, &inputs) } else { recompute_from(&Nothing {}, inputs, attend) }
    };
    let mut blocks: Vec<_> = on_device.keys_of_blocks.iter().enumerate().map(block).collect();
    let mixed = if blocks.len() == 1 { blocks.remove(0) } else { Tensor::cat(blocks, 2) };
    mixed.swap_dims(1, 2).reshape([batch, slots, width]) * on_device.sees_any.clone().cast(dtype)
}

#[derive(Module, Debug)]
struct Nothing {}

/// Some slots of `[batch, heads, slots, head size]`.
fn part_of(x: Tensor<4>, slots: &Range<usize>) -> Tensor<4> {
    if slots.len() == x.dims()[2] { x } else { x.narrow(2, slots.start, slots.len()) }
}

/// Some neighbouring queries, and the stretch of keys in which lie all that they attend to.
struct Block {
    queries: Range<usize>,
    keys: Range<usize>,
    /// Every key's number for dropout.
    key_numbers: Arc<[usize]>,
    dropout: Option<Dropout>,
    scoring: Scoring,
}

impl Block {
    /// Takes its own queries and all keys and values, each `[batch, heads, slots, head size]`.
    fn attend(&self, inputs: &[Tensor<4>], hidden: Tensor<4, Bool>) -> Tensor<4> {
        let [key, value] = [1, 2].map(|input| part_of(inputs[input].clone(), &self.keys));
        let [batch, heads, slots, head_size] = inputs[0].dims();
        let [_, key_heads, keys, _] = key.dims();
        note_shape(&[batch, heads, slots, keys, head_size]);
        // Query heads that share a key head are stacked, so that the keys need no copies.
        let sharing = heads / key_heads;
        let dims = [batch, key_heads, sharing * slots, keys];
        let query = inputs[0].clone().reshape([batch, key_heads, sharing * slots, head_size]);
        let hidden = if sharing > 1 { hidden.repeat_dim(2, sharing) } else { hidden }.expand(dims);

        // Burn's fused kernel has neither dropout nor a backward pass.
        let is_plain = self.dropout.is_none() && self.scoring.scale.is_none() && self.scoring.cap.is_none();
        if is_plain && inputs.iter().all(|x| !x.is_autodiff()) {
            let mixed = burn::tensor::module::attention(query, key, value, Some(hidden), None, Default::default());
            return mixed.reshape([batch, heads, slots, head_size]);
        }
        let scores = query.matmul(key.swap_dims(2, 3)) * self.scoring.scale_for(head_size);
        let mut weights = softmax(super::capped(scores, self.scoring.cap).mask_fill(hidden, -1e30), 3);
        if let Some(draw) = self.dropout {
            let first = self.queries.start;
            let line = |at: usize| draw.line(at / slots / heads, numbered(at / slots % heads, first + at % slots));
            let lines: Vec<_> = (0..batch * heads * slots).map(line).collect();
            let factors = draw.factors(&lines, self.key_numbers[self.keys.clone()].iter().copied(), &weights.device());
            let dtype = weights.dtype();
            weights = weights * factors.reshape(dims).cast(dtype);
        }
        weights.matmul(value).reshape([batch, heads, slots, head_size])
    }
}
