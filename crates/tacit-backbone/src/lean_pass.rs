//! A whole pass that keeps nothing for the backward pass, which runs it again.

use std::sync::{Arc, OnceLock};

use burn::prelude::*;
use tacit_core::{Result, Slot};
use tacit_ops::internal::recompute_from;

use crate::{Backbone, Cache, Hooks, Pass};

impl Backbone {
    /// The final states of the slots with targets. `hooks` makes the pass's hooks from copies of `steering`.
    #[doc(hidden)]
    pub fn lean_states(
        &self,
        mut cache: Cache,
        rows: Vec<Vec<Slot>>,
        pass: &Pass<'_>,
        steering: Vec<Tensor<2>>,
        hooks: impl Fn(&[Tensor<2>]) -> Option<Box<dyn Hooks>> + Send + 'static,
    ) -> Result<Tensor<2>> {
        let Pass { dropout, loops, bucketed, .. } = *pass;
        let (names, tables): (Vec<_>, Vec<_>) = pass.vectors.iter().cloned().unzip();
        let matrices = tables.len() + steering.len();
        // The first input is there even where no other is, so that the pass is recorded.
        let mut inputs = vec![pass.loop_gate.clone().unwrap_or_else(|| Tensor::zeros([1; 3], &self.device()))];
        let has_gate = pass.loop_gate.is_some();
        inputs.extend(tables.into_iter().chain(steering).map(Tensor::unsqueeze::<3>));
        cache.replace_tensors(|tensor| {
            inputs.push(tensor.clone());
            tensor.without_autodiff()
        });
        let failure = Arc::new(OnceLock::new());
        let failed = failure.clone();
        let forward = move |backbone: &Self, inputs: &[Tensor<3>]| {
            let matrices: Vec<_> = inputs[1..=matrices].iter().map(|matrix| matrix.clone().squeeze_dim(0)).collect();
            let mut cached = inputs[1 + matrices.len()..].iter().cloned();
            let mut cache = cache.clone();
            cache.replace_tensors(|_| cached.next().expect("one input for each"));
            let hooks = hooks(&matrices[names.len()..]);
            let pass = Pass {
                vectors: names.iter().copied().zip(matrices).collect(),
                loop_gate: has_gate.then(|| inputs[0].clone()),
                hooks: hooks.as_deref(),
                dropout,
                loops,
                bucketed,
                ..Pass::default()
            };
            backbone.forward(&cache, &rows, &pass).map(|output| output.hidden.unsqueeze()).unwrap_or_else(|error| {
                failed.get_or_init(|| error);
                inputs[0].clone()
            })
        };
        let states = recompute_from(self, inputs, forward);
        failure.get().cloned().map_or_else(|| Ok(states.squeeze_dim(0)), Err)
    }
}
