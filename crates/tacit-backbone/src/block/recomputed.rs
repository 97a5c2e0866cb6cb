//! A block that keeps only its input, keys and values for the backward pass.

use burn::prelude::*;
use tacit_ops::KeyValues;
use tacit_ops::internal::recompute_from;

use super::{AttentionInputs, Block, BlockSettings};
use crate::{Hooks, Sublayer};

/// What a pass's hooks add to the scales of one block's norms.
struct Scales([Option<Tensor<3>>; 2]);

impl Hooks for Scales {
    fn norm_scale(&self, _: usize, sublayer: Sublayer) -> Option<Tensor<3>> {
        self.0[usize::from(sublayer == Sublayer::Mlp)].clone()
    }
}

impl Block {
    /// As [`Self::forward`]. Later passes may attend to the keys and values, so each is a result of its own.
    pub(super) fn recomputed(
        &self,
        x: Tensor<3>,
        inputs: &AttentionInputs<'_>,
        settings: BlockSettings<'_>,
    ) -> (Tensor<3>, KeyValues) {
        let rotation = inputs.key_rotation.cloned();
        let keys = self.again(vec![x.clone()], settings, move |block, x, settings| {
            block.keys(block.normed(&x[0], settings), rotation.as_ref(), settings)
        });
        let values = self.again(vec![x.clone()], settings, |block, x, settings| {
            block.values(block.normed(&x[0], settings), settings)
        });
        let own = KeyValues::new(keys, values).with_rows(inputs.key_rows.cloned());

        let queries = inputs.queries.clone();
        let mut tensors = vec![x];
        let mut rows = Vec::new();
        for part in inputs.memory_with(&own) {
            rows.push(part.rows().cloned());
            tensors.extend([part.keys, part.values]);
        }
        let rest = self.again(tensors, settings, move |block, tensors, settings| {
            let part = |(pair, rows): (&[Tensor<3>], &Option<_>)| {
                KeyValues::new(pair[0].clone(), pair[1].clone()).with_rows(rows.clone())
            };
            let memory: Vec<_> = tensors[1..].chunks(2).zip(&rows).map(part).collect();
            let x = &tensors[0];
            let (x, input) = block.attended(x.clone(), block.normed(x, settings), &queries, &memory, settings);
            block.mlp.beside(input, x, settings)
        });
        (rest, own)
    }

    /// `forward` now, and again in the backward pass.
    fn again(
        &self,
        mut inputs: Vec<Tensor<3>>,
        settings: BlockSettings<'_>,
        forward: impl Fn(&Self, &[Tensor<3>], BlockSettings<'_>) -> Tensor<3> + Send + 'static,
    ) -> Tensor<3> {
        let count = inputs.len();
        let places = [Sublayer::Attention, Sublayer::Mlp].map(|sublayer| {
            inputs.push(settings.hooks?.norm_scale(settings.layer, sublayer)?);
            Some(inputs.len() - 1)
        });
        let kept = settings.kept();
        recompute_from(self, inputs, move |block, inputs| {
            let scales = Scales(places.map(|place| Some(inputs[place?].clone())));
            forward(block, &inputs[..count], BlockSettings { hooks: Some(&scales), ..kept.borrowed() })
        })
    }
}
