//! A language model's tensors, as the parameters of a backbone.

use std::path::PathBuf;

use burn::prelude::*;
use tacit_core::{Result, require};

use crate::architecture::Family;
use crate::tensors::Tensors;

/// Constants that older checkpoints hold beside the weights.
const BUFFERS: [&str; 3] = [".attn.bias", ".attn.masked_bias", "rotary_emb.inv_freq"];

pub struct Weights {
    family: Family,
    tensors: Tensors,
}

impl Weights {
    pub fn open(files: &[PathBuf], family: Family) -> Result<Self> {
        let in_full = |name: String| match name.starts_with(family.prefix()) || name == family.head() {
            true => name,
            false => format!("{}{name}", family.prefix()),
        };
        Ok(Self { family, tensors: Tensors::open(files, in_full)? })
    }

    /// The values of the backbone's parameter of this name and shape.
    pub fn parameter(&mut self, parameter: &str, shape: &[usize], device: &Device) -> Result<Tensor<1>> {
        let place = self.family.place(parameter);
        let outputs = shape[0];
        let inputs = shape.get(1).copied().unwrap_or(1);
        let parts = if place.third.is_some() { 3 } else { 1 };
        let stored =
            if place.transposed { vec![inputs, parts * outputs] } else { [&[parts * outputs], &shape[1..]].concat() };
        let mut values = self.tensors.values(&place.name, &stored)?;
        let first = place.third.unwrap_or(0) * outputs;
        if place.transposed {
            values = (0..outputs * inputs)
                .map(|index| values[index % inputs * parts * outputs + first + index / inputs])
                .collect();
        } else if place.third.is_some() {
            values = values[first * inputs..][..outputs * inputs].to_vec();
        }
        if place.less_one {
            values.iter_mut().for_each(|value| *value += 1.0);
        }
        Ok(Tensor::from_data(TensorData::new(values, [outputs * inputs]), device))
    }

    pub fn require_all_used(self) -> Result<()> {
        let mut tensors = self.tensors;
        let head = self.family.head();
        let tokens = self.family.place("tokens").name;
        if tensors.is_unused(head) {
            let shape = tensors.shape(&tokens).unwrap_or_default().to_vec();
            require!(
                tensors.values(head, &shape)? == tensors.values(&tokens, &shape)?,
                "{head} differs from {tokens}; set tie_word_embeddings to false in config.json"
            );
        }
        tensors.require_all_used(|name| BUFFERS.iter().any(|buffer| name.ends_with(buffer)))
    }
}
