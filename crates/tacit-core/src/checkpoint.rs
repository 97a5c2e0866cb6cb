//! Reads checkpoints without depending on the trainer.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use burn::prelude::*;
use serde::de::DeserializeOwned;

use crate::parameters::{self, Flat};
use crate::storage::{TensorReader, require_format};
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

    /// Reads a file into CPU memory. It is an error if its checksum is wrong, or a weight is not finite.
    pub fn read(path: &Path) -> Result<Self> {
        Self::read_some(path, |_| true)?
    }

    /// The same, keeping only the tensors that are `wanted`. The inner error is that the file is damaged.
    #[doc(hidden)]
    pub fn read_some(path: &Path, wanted: impl Fn(&str) -> bool) -> Result<Result<Self>> {
        Self::read_parts(path, |name, flat| wanted(name).then_some(flat))
    }

    /// The same, keeping what `part` makes of each tensor as it is read.
    #[doc(hidden)]
    pub fn read_parts(path: &Path, part: impl Fn(&str, Flat) -> Option<Flat>) -> Result<Result<Self>> {
        let file = File::open(path).map_err(|cause| Error::reading(path, cause))?;
        Self::parse(TensorReader::of_file(file), path, part)
    }

    /// Parses a checkpoint from bytes. `path` is only used in error messages.
    pub fn from_bytes(bytes: &[u8], path: &Path) -> Result<Self> {
        Self::parse(TensorReader::new(bytes, bytes.len() as u64), path, |_, flat| Some(flat))?
    }

    fn parse(
        reader: io::Result<TensorReader<impl Read>>,
        path: &Path,
        part: impl Fn(&str, Flat) -> Option<Flat>,
    ) -> Result<Result<Self>> {
        let mut tensors = BTreeMap::new();
        let read = || -> io::Result<serde_json::Value> {
            let mut reader = reader?;
            let header = reader.entry(Self::HEADER).ok_or_else(|| io::Error::other("it has no header"))?;
            let header: serde_json::Value = serde_json::from_str(header)?;
            if header["format"] != Self::FORMAT {
                return reader.verify().map(|()| header);
            }
            reader.each(|name, shape, values| {
                // What a method carries may be infinite on purpose.
                if !name.starts_with("carry/") && !tacit_ops::internal::are_finite(&values) {
                    return Err(io::Error::other(format!("{name} holds a value that is not finite")));
                }
                let length = values.len();
                let values = Tensor::from_data(TensorData::new(values, [length]), &Device::flex());
                tensors.extend(part(&name, Flat::from_parts(shape.into(), values)).map(|flat| (name, flat)));
                Ok(())
            })?;
            Ok(header)
        };
        let header = match read() {
            Ok(header) => header,
            Err(cause) => return Ok(Err(damaged(path, cause))),
        };
        require_format(path, &header["format"], Self::FORMAT)?;
        Ok(Ok(Self { path: path.into(), header, tensors }))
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
