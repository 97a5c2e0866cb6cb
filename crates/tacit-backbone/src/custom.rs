//! A Burn model that is not tacit's, in the place of the built-in transformer.

use burn::module::ModuleDisplay;
use burn::prelude::*;
use tacit_core::{Result, Vocabulary, parameters, require};

/// A transformer of your own. [`BackboneConfig::init_with`](crate::BackboneConfig::init_with) makes it a backbone.
///
/// It can then take MuToR, lookahead, pause tokens, AMVL and DART without REM. It needs no key-value cache: each
/// pass reads the whole sequence. Burn's own dropout is not drawn from the run's seed, so with it a resumed run
/// differs from one that was never stopped.
pub trait CustomModel: Module + ModuleDisplay + Sync + 'static {
    /// The embeddings `[batch, length, width]` of tokens `[batch, length]`, without positions.
    fn embed(&self, tokens: Tensor<2, Int>) -> Tensor<3>;

    /// The final states `[batch, length, width]` of input vectors of that shape.
    ///
    /// Methods add inputs out of order, so use `positions` `[batch, length]`, which are below the context length, and
    /// no causal mask of your own. `mask` is `[batch, query, key]`, and true where attention is not allowed.
    fn forward(&self, inputs: Tensor<3>, positions: Tensor<2, Int>, mask: Tensor<3, Bool>) -> Tensor<3>;

    /// The logits `[n, vocabulary]` of final states `[n, width]`.
    fn logits(&self, states: Tensor<2>) -> Tensor<2>;

    /// Each block's output, and what [`Self::forward`] gives. DART distils the former; by default, the final states.
    fn forward_layers(
        &self,
        inputs: Tensor<3>,
        positions: Tensor<2, Int>,
        mask: Tensor<3, Bool>,
    ) -> (Vec<Tensor<3>>, Tensor<3>) {
        let states = self.forward(inputs, positions, mask);
        (vec![states.clone()], states)
    }
}

/// [`CustomModel`] as a trait object, which a `Module` cannot be.
pub trait DynCustomModel {
    fn embed(&self, tokens: Tensor<2, Int>) -> Tensor<3>;
    fn forward(&self, inputs: Tensor<3>, positions: Tensor<2, Int>, mask: Tensor<3, Bool>) -> Tensor<3>;
    fn logits(&self, states: Tensor<2>) -> Tensor<2>;
    fn forward_layers(
        &self,
        inputs: Tensor<3>,
        positions: Tensor<2, Int>,
        mask: Tensor<3, Bool>,
    ) -> (Vec<Tensor<3>>, Tensor<3>);
}

impl<M: CustomModel> DynCustomModel for M {
    fn embed(&self, tokens: Tensor<2, Int>) -> Tensor<3> {
        CustomModel::embed(self, tokens)
    }

    fn forward(&self, inputs: Tensor<3>, positions: Tensor<2, Int>, mask: Tensor<3, Bool>) -> Tensor<3> {
        CustomModel::forward(self, inputs, positions, mask)
    }

    fn logits(&self, states: Tensor<2>) -> Tensor<2> {
        CustomModel::logits(self, states)
    }

    fn forward_layers(
        &self,
        inputs: Tensor<3>,
        positions: Tensor<2, Int>,
        mask: Tensor<3, Bool>,
    ) -> (Vec<Tensor<3>>, Tensor<3>) {
        CustomModel::forward_layers(self, inputs, positions, mask)
    }
}

pub fn int_tensor(values: &[usize], dims: [usize; 2], device: &Device) -> Tensor<2, Int> {
    Tensor::from_data(TensorData::new(values.iter().map(|&value| value as i64).collect(), dims), device)
}

/// The model's width, once a pass over one token has shown that its three functions fit together.
pub fn checked_width(model: &impl CustomModel, vocabulary: Vocabulary) -> Result<usize> {
    // Burn draws a layer's weights when they are first read, which must happen before the model is cloned.
    let weights = parameters::values(model);
    require!(!weights.is_empty(), "the model has no parameters; make its layers fields of its #[derive(Module)]");
    let device = model.devices().swap_remove(0);
    let zero = || int_tensor(&[0], [1, 1], &device);
    let inputs = CustomModel::embed(model, zero());
    let dims = inputs.dims();
    require!(dims[..2] == [1, 1], "embed gave {dims:?} for one token; return [batch, length, width]");
    let mask = Tensor::from_data(TensorData::new(vec![false], [1, 1, 1]), &device);
    let states = CustomModel::forward(model, inputs, zero(), mask);
    require!(states.dims() == dims, "forward gave {:?} for inputs of {dims:?}; return the same shape", states.dims());
    let [_, tokens] = CustomModel::logits(model, states.flatten(0, 1)).dims();
    let size = vocabulary.size;
    require!(tokens == size, "logits gave {tokens} tokens, and the vocabulary has {size}; size the model for it");
    Ok(dims[2])
}
