//! A language model's tensors, as the parameters of a backbone.

use std::ops::Range;
use std::path::PathBuf;

use burn::prelude::*;
use tacit_backbone::{BackboneConfig, Loaded, WeightType};
use tacit_core::{Result, require};
use tacit_ops::CompactMatrix;

use crate::architecture::Family;
use crate::tensors::Tensors;

/// Constants that older checkpoints hold beside the weights.
const BUFFERS: [&str; 4] = [".attn.bias", ".attention.bias", ".masked_bias", "rotary_emb.inv_freq"];

pub struct Weights<'a> {
    family: &'static Family,
    config: &'a BackboneConfig,
    tensors: Tensors,
}

impl<'a> Weights<'a> {
    pub fn open(files: &[PathBuf], family: &'static Family, config: &'a BackboneConfig) -> Result<Self> {
        Ok(Self { family, config, tensors: Tensors::open(files, |name| family.in_full(name))? })
    }

    /// The backbone's parameter of this name and shape. Only a matrix may be asked for in another type than f32.
    pub fn parameter(&mut self, parameter: &str, shape: &[usize], kind: WeightType, device: &Device) -> Result<Loaded> {
        let place = self.family.place(parameter, self.config);
        let kind = if kind == WeightType::Auto && self.tensors.is_bf16(&place.name) { WeightType::Bf16 } else { kind };
        let (WeightType::Bf16 | WeightType::Int8, &[outputs, inputs]) = (kind, shape) else {
            let values = self.values(parameter, shape)?;
            return Ok(Loaded::Dense(Tensor::from_data(
                TensorData::new(values, [shape.iter().product::<usize>()]),
                device,
            )));
        };
        let dims = [outputs, inputs];
        let is_as_stored = !place.transposed && place.share.is_none();
        if is_as_stored
            && kind == WeightType::Bf16
            && let Some(matrix) = self.tensors.mapped(&place.name, dims)?
        {
            return Ok(Loaded::Compact(matrix));
        }
        let rearranged = (!is_as_stored).then(|| self.values(parameter, shape)).transpose()?;
        let rows = |rows: Range<usize>| match &rearranged {
            Some(values) => Ok(values[rows.start * inputs..rows.end * inputs].to_vec()),
            None => self.tensors.some_values(&place.name, shape, rows.start * inputs..rows.end * inputs),
        };
        let matrix =
            if kind == WeightType::Int8 { CompactMatrix::int8(dims, rows) } else { CompactMatrix::bf16(dims, rows) };
        matrix.map(Loaded::Compact)
    }

    /// The bytes that most of its weights take in this type.
    pub fn bytes_of_each(&self, kind: WeightType) -> f64 {
        match kind {
            WeightType::Int8 => 1.0,
            WeightType::Bf16 => 2.0,
            WeightType::Auto if self.tensors.is_bf16(&self.family.place("tokens", self.config).name) => 2.0,
            _ => 4.0,
        }
    }

    fn values(&mut self, parameter: &str, shape: &[usize]) -> Result<Vec<f32>> {
        let place = self.family.place(parameter, self.config);
        let outputs = shape[0];
        let inputs = shape.get(1).copied().unwrap_or(1);
        let (all, rows) = place.share.unwrap_or((outputs, (0..outputs).collect()));
        let stored = if place.transposed { vec![inputs, all] } else { [&[all], &shape[1..]].concat() };
        let mut values = self.tensors.values(&place.name, &stored)?;
        if place.transposed {
            values = (0..outputs * inputs).map(|index| values[index % inputs * all + rows[index / inputs]]).collect();
        } else if all > outputs {
            values = rows.iter().map(|row| &values[row * inputs..][..inputs]).collect::<Vec<_>>().concat();
        }
        if place.less_one {
            values.iter_mut().for_each(|value| *value += 1.0);
        }
        Ok(values)
    }

    pub fn require_all_used(self) -> Result<()> {
        let mut tensors = self.tensors;
        let head = self.family.head;
        let tokens = self.family.place("tokens", self.config).name;
        if tensors.is_unused(head) {
            require!(
                tensors.are_equal([&tokens, head])?,
                "{head} differs from {tokens}; set tie_word_embeddings to false in config.json"
            );
        }
        tensors.require_all_used(|name| {
            self.family.is_of_vision(name) || BUFFERS.iter().any(|buffer| name.ends_with(buffer))
        })
    }
}
