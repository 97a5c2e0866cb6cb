//! Frozen layers, read by name. A tower's layers differ in their masks, and turn by angles of their own.

use burn::prelude::*;
use tacit_core::Result;
use tacit_ops::{KeyValues, Mask, Precision, Rotation, attention, gelu, layer_norm, linear, rms_norm, rope, swiglu};

use crate::tensors::Tensors;

pub struct Reader<'a> {
    /// Without them, every weight is 0.
    pub tensors: Option<Tensors>,
    pub device: &'a Device,
}

impl Reader<'_> {
    pub fn tensor<const D: usize>(&mut self, name: &str, dims: [usize; D]) -> Result<Tensor<D>> {
        let Some(tensors) = &mut self.tensors else { return Ok(Tensor::<D>::zeros([1; D], self.device).expand(dims)) };
        Ok(Tensor::from_data(TensorData::new(tensors.values(name, &dims)?, dims), self.device))
    }

    /// A layer `[outputs, inputs]` with a bias.
    pub fn dense(&mut self, name: &str, dims: [usize; 2]) -> Result<Dense> {
        let bias = Some(self.tensor(&format!("{name}.bias"), [dims[0]])?);
        Ok(Dense { weight: self.tensor(&format!("{name}.weight"), dims)?, bias })
    }

    pub fn rms_norm(&mut self, name: &str, width: usize, epsilon: f32) -> Result<Norm> {
        Ok(Norm { weight: self.tensor(&format!("{name}.weight"), [width])?, bias: None, epsilon })
    }

    pub fn layer_norm(&mut self, name: &str, width: usize, epsilon: f32) -> Result<Norm> {
        Ok(Norm { bias: Some(self.tensor(&format!("{name}.bias"), [width])?), ..self.rms_norm(name, width, epsilon)? })
    }
}

pub struct Dense {
    pub weight: Tensor<2>,
    pub bias: Option<Tensor<1>>,
}

impl Dense {
    pub fn of<const D: usize>(&self, x: Tensor<D>) -> Tensor<D> {
        linear(x, self.weight.clone(), self.bias.clone(), None, Precision::F32)
    }

    /// The same for rows that are given one after another, as `[1, rows, outputs]`.
    pub fn of_values(&self, values: Vec<f32>) -> Tensor<3> {
        let inputs = self.weight.dims()[1];
        let dims = [1, values.len() / inputs, inputs];
        self.of(Tensor::from_data(TensorData::new(values, dims), &self.weight.device()))
    }

    /// The layers that make each third of its outputs.
    pub fn thirds(&self) -> [Self; 3] {
        let outputs = self.weight.dims()[0] / 3;
        [0, outputs, 2 * outputs].map(|first| Self {
            weight: self.weight.clone().narrow(0, first, outputs),
            bias: self.bias.clone().map(|bias| bias.narrow(0, first, outputs)),
        })
    }
}

/// LayerNorm, or RMSNorm if it has no bias.
pub struct Norm {
    weight: Tensor<1>,
    bias: Option<Tensor<1>>,
    epsilon: f32,
}

impl Norm {
    pub fn of(&self, x: Tensor<3>) -> Tensor<3> {
        match &self.bias {
            Some(bias) => layer_norm(x, self.weight.clone(), Some(bias.clone()), self.epsilon),
            None => rms_norm(x, self.weight.clone(), self.epsilon),
        }
    }
}

/// A pre-norm block, with SwiGLU if it has a gate and otherwise GELU.
pub struct Block {
    pub heads: usize,
    pub norms: [Norm; 2],
    pub query_key_value: [Dense; 3],
    pub output: Dense,
    pub gate: Option<Dense>,
    pub up: Dense,
    pub down: Dense,
}

impl Block {
    pub fn of(&self, x: Tensor<3>, mask: &Mask, rotation: Option<&Rotation>) -> Tensor<3> {
        let normed = self.norms[0].of(x.clone());
        let [queries, keys, values] = self.query_key_value.each_ref().map(|layer| layer.of(normed.clone()));
        let [queries, keys] = [queries, keys].map(|x| rotation.into_iter().fold(x, rope));
        let x = x + self.output.of(attention(queries, &[KeyValues::new(keys, values)], self.heads, mask, None));
        let normed = self.norms[1].of(x.clone());
        let up = self.up.of(normed.clone());
        x + self.down.of(match &self.gate {
            Some(gate) => swiglu(gate.of(normed), up),
            None => gelu(up),
        })
    }
}
