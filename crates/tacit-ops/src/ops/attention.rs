use burn::prelude::*;
use burn::tensor::activation::softmax;

use super::attention_kernel;
use crate::cpu::{Tape, fuses};
use crate::{Dropout, Mask};

/// The keys and values of some slots, each `[batch, slots, key heads * head size]`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct KeyValues {
    /// The keys, already rotated if positions are rotary.
    pub keys: Tensor<3>,
    /// The values.
    pub values: Tensor<3>,
}

impl KeyValues {
    /// Pairs keys with their values.
    ///
    /// # Panics
    /// If their shapes differ.
    pub fn new(keys: Tensor<3>, values: Tensor<3>) -> Self {
        assert_eq!(keys.dims(), values.dims());
        Self { keys, values }
    }

    fn join(parts: &[Self]) -> Self {
        if let [only] = parts {
            return only.clone();
        }
        let (keys, values) = parts.iter().cloned().map(|part| (part.keys, part.values)).unzip();
        Self { keys: Tensor::cat(keys, 1), values: Tensor::cat(values, 1) }
    }
}

/// Scaled dot-product attention of `queries` `[batch, slots, heads * head size]`.
///
/// The keys are those of `memory`, one part after another, so a cache need not be copied to be
/// extended. With fewer key heads than `heads`, neighbouring query heads share one. A query that
/// sees no key gives zeros.
pub fn attention(
    queries: Tensor<3>,
    memory: &[KeyValues],
    heads: usize,
    mask: &Mask,
    dropout: Option<Dropout>,
) -> Tensor<3> {
    let [batch, slots, width] = queries.dims();
    let (head_size, key_width) = (width / heads, memory[0].keys.dims()[2]);
    let keys = memory.iter().map(|part| part.keys.dims()[1]).sum();
    assert_eq!(mask.dims(), [batch, slots, keys], "the mask must be [batch, queries, keys]");
    assert!(width.is_multiple_of(heads) && key_width.is_multiple_of(head_size) && width.is_multiple_of(key_width));
    for part in memory {
        let dims = part.keys.dims();
        assert!(dims == part.values.dims() && dims[0] == batch && dims[2] == key_width);
    }
    if fuses(&queries) {
        let most_parts = (Tape::MAX_OPERANDS - 1) / 2;
        let (early, late) = memory.split_at(memory.len().saturating_sub(most_parts) + 1);
        let parts = [KeyValues::join(early)].into_iter().chain(late.iter().cloned());
        return attention_kernel::attend(queries, parts, heads, mask.clone(), dropout);
    }

    let device = queries.device();
    let (key_heads, sharing) = (key_width / head_size, width / key_width);
    let memory = KeyValues::join(memory);
    let by_head = |x: Tensor<3>| x.reshape([batch, keys, key_heads, head_size]).swap_dims(1, 2);
    // Query heads that share a key head are stacked, so that the keys need no copies.
    let stacked = [batch, key_heads, sharing * slots];
    let queries = queries.reshape([batch, slots, heads, head_size]).swap_dims(1, 2);
    let queries = queries.reshape([stacked[0], stacked[1], stacked[2], head_size]);
    let scores = queries.matmul(by_head(memory.keys).swap_dims(2, 3)) / (head_size as f32).sqrt();
    let dims = [batch, heads, slots, keys];
    let hidden = mask.hidden(&device).unsqueeze_dim::<4>(1).expand(dims);
    let mut weights = softmax(scores.reshape(dims).mask_fill(hidden.clone(), -1e30), 3).mask_fill(hidden, 0.0);
    if let Some(dropout) = dropout {
        weights = weights.clone() * dropout.factors(dims, &device).cast(weights.dtype());
    }
    let mixed = weights.reshape([stacked[0], stacked[1], stacked[2], keys]).matmul(by_head(memory.values));
    mixed.reshape([batch, heads, slots, head_size]).swap_dims(1, 2).reshape([batch, slots, width])
}
