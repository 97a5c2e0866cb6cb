//! A block that keeps only its input, keys and values for the backward pass.

use burn::prelude::*;
use tacit_ops::KeyValues;
use tacit_ops::internal::recompute_from;

use super::{AttentionInputs, Block, BlockSettings};

impl Block {
    /// As [`Self::forward`]. Later passes may attend to the keys and values, so each is a result of its own.
    pub(super) fn recomputed(
        &self,
        x: Tensor<3>,
        inputs: &AttentionInputs<'_>,
        settings: BlockSettings<'_>,
    ) -> (Tensor<3>, KeyValues) {
        let (kept, rotation) = (settings.kept(), inputs.key_rotation.cloned());
        let keys = recompute_from(self, vec![x.clone()], move |block, x| {
            block.keys(block.normed(&x[0], kept.borrowed()), rotation.as_ref(), kept.borrowed())
        });
        let kept = settings.kept();
        let values = recompute_from(self, vec![x.clone()], move |block, x| {
            block.values(block.normed(&x[0], kept.borrowed()), kept.borrowed())
        });
        let own = KeyValues::new(keys, values).with_rows(inputs.key_rows.cloned());

        let (kept, queries) = (settings.kept(), inputs.queries.clone());
        let mut tensors = vec![x];
        let mut rows = Vec::new();
        for part in inputs.memory_with(&own) {
            rows.push(part.rows().cloned());
            tensors.extend([part.keys, part.values]);
        }
        let rest = move |block: &Self, tensors: &[Tensor<3>]| {
            let part = |(pair, rows): (&[Tensor<3>], &Option<_>)| {
                KeyValues::new(pair[0].clone(), pair[1].clone()).with_rows(rows.clone())
            };
            let memory: Vec<_> = tensors[1..].chunks(2).zip(&rows).map(part).collect();
            let (x, settings) = (&tensors[0], kept.borrowed());
            let (x, input) = block.attended(x.clone(), block.normed(x, settings), &queries, &memory, settings);
            block.mlp.beside(input, x, settings)
        };
        (recompute_from(self, tensors, rest), own)
    }
}
