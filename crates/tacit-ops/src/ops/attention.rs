use burn::prelude::*;
use burn::tensor::activation::softmax;

use super::attention_kernel;
use crate::cpu::{Tape, fuses};
use crate::device::note_shape;
use crate::{Dropout, KeyValues, Mask, Precision, bucket};

/// Scaled dot-product attention of `queries` `[batch, slots, heads * head size]`.
///
/// The keys are those of `memory`, one part after another, so a cache need not be copied to be extended. With fewer key
/// heads than `heads`, neighbouring query heads share one (grouped-query attention). A query that attends to no key
/// gives zeros.
#[doc(alias = "sdpa")]
pub fn attention(
    queries: Tensor<3>,
    memory: &[KeyValues],
    heads: usize,
    mask: &Mask,
    dropout: Option<Dropout>,
) -> Tensor<3> {
    attention_in(Precision::F32, queries, memory, heads, mask, dropout)
}

/// As [`attention`], with the CPU's products in `precision`.
pub fn attention_in(
    precision: Precision,
    queries: Tensor<3>,
    memory: &[KeyValues],
    heads: usize,
    mask: &Mask,
    dropout: Option<Dropout>,
) -> Tensor<3> {
    let dims = queries.dims();
    let width = dims[2];
    let [batch, slots] = mask.queries().map_or([dims[0], dims[1]], |rows| [rows.rows().len(), rows.length()]);
    let head_size = width / heads;
    let key_width = memory[0].dims()[2];
    let keys = memory.iter().map(|part| part.dims()[1]).sum();
    assert_eq!(mask.dims(), [batch, slots, keys], "the mask must be [batch, queries, keys]");
    assert!(width.is_multiple_of(heads) && key_width.is_multiple_of(head_size) && width.is_multiple_of(key_width));
    for part in memory {
        assert!(part.keys.dims() == part.values.dims() && part.dims()[0] == batch && part.dims()[2] == key_width);
    }
    let is_inference =
        dropout.is_none() && memory.iter().all(|part| !part.keys.is_autodiff() && !part.values.is_autodiff());
    let most_parts = if is_inference { usize::MAX } else { (Tape::MAX_OPERANDS - 1) / 2 };
    let (early, late) = memory.split_at(memory.len().saturating_sub(most_parts) + 1);
    let parts = [KeyValues::join(early)].into_iter().chain(late.iter().cloned());
    if fuses(&queries) {
        return attention_kernel::attend(queries, parts, heads, mask.clone(), dropout, precision);
    }
    let attend = |queries| portable(queries, parts.map(KeyValues::padded).collect(), heads, mask, dropout);
    match mask.queries() {
        Some(rows) => rows.packed(attend(rows.padded(queries)), dims),
        None => attend(queries),
    }
}

/// For dropout, a number for a query of a head or a key of a part, which padding does not change.
#[inline(always)]
pub(super) fn numbered(group: usize, slot: usize) -> usize {
    (group << 20) + slot
}

fn portable(
    queries: Tensor<3>,
    mut parts: Vec<KeyValues>,
    heads: usize,
    mask: &Mask,
    dropout: Option<Dropout>,
) -> Tensor<3> {
    let [batch, slots, width] = queries.dims();
    let device = queries.device();
    let dtype = queries.dtype();
    let head_size = width / heads;
    let key_width = parts[0].keys.dims()[2];
    let keys = bucket(mask.dims()[2], &device);
    if keys > mask.dims()[2] {
        let padding = Tensor::<3>::zeros([batch, keys - mask.dims()[2], key_width], &device).cast(dtype);
        parts.push(KeyValues::new(padding.clone(), padding));
    }
    note_shape(&[batch, heads, slots, keys, head_size]);
    let memory = KeyValues::join(&parts);
    let key_heads = key_width / head_size;
    let sharing = width / key_width;
    let by_head = |x: Tensor<3>| x.reshape([batch, keys, key_heads, head_size]).swap_dims(1, 2);
    let key = by_head(memory.keys);
    let value = by_head(memory.values);
    // Query heads that share a key head are stacked, so that the keys need no copies.
    let dims = [batch, key_heads, sharing * slots, keys];
    let query = queries.reshape([batch, slots, heads, head_size]).swap_dims(1, 2);
    let query = query.reshape([batch, key_heads, sharing * slots, head_size]);
    let (hidden, sees_any) = mask.on(&device, keys);
    let hidden = if sharing > 1 { hidden.repeat_dim(2, sharing) } else { hidden }.expand(dims);

    // Burn's fused kernel has neither dropout nor a backward pass.
    let mixed = if dropout.is_none() && [&query, &key, &value].iter().all(|x| !x.is_autodiff()) {
        burn::tensor::module::attention(query, key, value, Some(hidden), None, Default::default())
    } else {
        let scores = query.matmul(key.swap_dims(2, 3)) / (head_size as f32).sqrt();
        let mut weights = softmax(scores.mask_fill(hidden, -1e30), 3);
        if let Some(draw) = dropout {
            let line = |at: usize| draw.line(at / slots / heads, numbered(at / slots % heads, at % slots));
            let lines: Vec<_> = (0..batch * heads * slots).map(line).collect();
            let lengths = parts.iter().map(|part| part.keys.dims()[1]).enumerate();
            let indices = lengths.flat_map(|(part, length)| (0..length).map(move |slot| numbered(part, slot)));
            weights = weights * draw.factors(&lines, indices, &device).reshape(dims).cast(dtype);
        }
        weights.matmul(value)
    };
    mixed.reshape([batch, heads, slots, head_size]).swap_dims(1, 2).reshape([batch, slots, width])
        * sees_any.cast(dtype)
}
