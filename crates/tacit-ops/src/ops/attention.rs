use burn::prelude::*;

use super::scoring::Scoring;
use super::{attention_in_place, attention_kernel, attention_portable};
use crate::cpu::{Tape, fuses};
use crate::{Dropout, KeyValues, Mask};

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
    attention_in(Scoring::default(), queries, memory, heads, mask, dropout)
}

/// As [`attention`], with other scores.
pub fn attention_in(
    scoring: Scoring,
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
        return attention_kernel::attend(queries, parts, heads, mask.clone(), dropout, scoring);
    }
    let attend = |queries: Tensor<3>| {
        if is_inference && !queries.is_autodiff() && attention_in_place::suits(mask) {
            return attention_in_place::attend(queries, memory, heads, mask, scoring);
        }
        attention_portable::attend(queries, parts.map(KeyValues::padded).collect(), heads, mask, dropout, scoring)
    };
    match mask.queries() {
        Some(rows) => rows.packed(attend(rows.padded(queries)), dims),
        None => attend(queries),
    }
}
