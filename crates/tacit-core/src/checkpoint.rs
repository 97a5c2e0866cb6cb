//! Reads checkpoints without depending on the trainer.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use burn::prelude::*;
use safetensors::{Dtype, SafeTensors};
use serde::de::DeserializeOwned;

use crate::parameters::{self, Flat};
use crate::{Error, Result, require};

/// One safetensors file of a run, such as `checkpoints/best.safetensors`. A model's tensors are `weights/NAME`.
#[derive(Clone, Debug)]
pub struct Checkpoint {
    path: PathBuf,
    header: serde_json::Value,
    tensors: BTreeMap<String, Flat>,
}

fn damaged(path: &Path, cause: impl Display) -> Error {
    Error::Input(format!(
        "{} is cut short or damaged ({cause}); restore it, or delete it to use an earlier checkpoint",
        path.display()
    ))
}

impl Checkpoint {
    /// The format version that is written, and the newest that can be read.
    pub const FORMAT: u64 = 1;
    /// The key of the metadata that holds the header as JSON.
    pub const HEADER: &str = "tacit";

    /// Reads a file into CPU memory.
    pub fn read(path: &Path) -> Result<Self> {
        Self::from_bytes(&std::fs::read(path).map_err(|cause| Error::reading(path, cause))?, path)
    }

    /// Parses a checkpoint from bytes. `path` is only used in error messages.
    pub fn from_bytes(bytes: &[u8], path: &Path) -> Result<Self> {
        let (_, contents) = SafeTensors::read_metadata(bytes).map_err(|cause| damaged(path, cause))?;
        let header = contents.metadata().as_ref().and_then(|metadata| metadata.get(Self::HEADER));
        let header = header.ok_or_else(|| damaged(path, "it has no header"))?;
        let header: serde_json::Value = serde_json::from_str(header).map_err(|cause| damaged(path, cause))?;
        require!(
            header["format"] == Self::FORMAT,
            "{} has format {}, and this tacit reads {}; upgrade tacit",
            path.display(),
            header["format"],
            Self::FORMAT
        );
        let mut tensors = BTreeMap::new();
        for (name, view) in SafeTensors::deserialize(bytes).map_err(|cause| damaged(path, cause))?.iter() {
            if view.dtype() != Dtype::F32 {
                return Err(damaged(path, format_args!("{name} is not f32")));
            }
            let values: Vec<f32> = view.data().as_chunks().0.iter().map(|bytes| f32::from_le_bytes(*bytes)).collect();
            let length = values.len();
            let values = Tensor::from_data(TensorData::new(values, [length]), &Device::flex());
            tensors.insert(name.into(), Flat::from_parts(view.shape().into(), values));
        }
        Ok(Self { path: path.into(), header, tensors })
    }

    /// Its header.
    pub fn header<T: DeserializeOwned>(&self) -> Result<T> {
        serde_json::from_value(self.header.clone()).map_err(|cause| damaged(&self.path, cause))
    }

    /// Moves the stored weights into a copy of `model`, ready for inference.
    ///
    /// Build `model` as it was built for training: parameters frozen with `no_grad` are not stored.
    pub fn load_into<M: Module>(&mut self, model: &M) -> Result<M> {
        let named = |(name, flat): (String, Flat)| (format!("weights/{name}"), flat);
        let wanted: BTreeMap<_, _> = parameters::trainable(model).into_iter().map(named).collect();
        for name in wanted.keys().chain(self.tensors.keys().filter(|name| name.starts_with("weights/"))) {
            let [here, there] = [&wanted, &self.tensors]
                .map(|tensors| tensors.get(name).map_or("absent".into(), |flat| format!("{:?}", flat.shape)));
            require!(
                here == there,
                "{name} is {there} in {} and {here} in the model; use the settings that it was trained with",
                self.path.display()
            );
        }
        Ok(parameters::map(model.valid(), |name, old| match self.tensors.remove(&format!("weights/{name}")) {
            Some(stored) => Flat::from_parts(stored.shape, stored.values.to_device(&old.values.device())),
            None => old,
        }))
    }

    /// The tensors that are left, by name.
    pub fn into_tensors(self) -> BTreeMap<String, Flat> {
        self.tensors
    }
}
