//! Reads safetensors one tensor at a time, so that loading needs little more memory than the model.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use safetensors::Dtype;
use safetensors::tensor::{Metadata, TensorInfo};
use tacit_core::storage::TensorReader;
use tacit_core::{Error, Result, require};

struct Stored {
    file: PathBuf,
    data_start: u64,
    info: TensorInfo,
}

pub struct Tensors {
    tensors: BTreeMap<String, Stored>,
    used: BTreeSet<String>,
}

/// A file that tacit exported has a checksum, which is verified too.
fn read_header(path: &Path) -> Result<(u64, Metadata)> {
    let read = || -> std::io::Result<_> {
        let mut reader = TensorReader::of_file(File::open(path)?)?;
        reader.verify().map(|()| (reader.data_start, reader.contents))
    };
    read().map_err(|cause| {
        Error::Input(format!(
            "{} is cut short or damaged ({cause}); delete it, and fetch or export it again",
            path.display()
        ))
    })
}

impl Tensors {
    pub fn open(files: &[PathBuf], rename: impl Fn(String) -> String) -> Result<Self> {
        let mut tensors = BTreeMap::new();
        for file in files {
            let (data_start, metadata) = read_header(file)?;
            for (name, info) in metadata.tensors() {
                let name = rename(name);
                require!(!tensors.contains_key(&name), "the tensor {name} is stored twice; save the model again");
                tensors.insert(name, Stored { file: file.clone(), data_start, info: info.clone() });
            }
        }
        Ok(Self { tensors, used: BTreeSet::new() })
    }

    pub fn values(&mut self, name: &str, shape: &[usize]) -> Result<Vec<f32>> {
        let missing =
            || Error::Input(format!("the tensor {name} is missing; the weights do not belong to this config.json"));
        let Stored { file, data_start, info } = self.tensors.get(name).ok_or_else(missing)?;
        require!(
            info.shape == shape,
            "the tensor {name} is {:?}, and config.json asks for {shape:?}; the two do not belong together",
            info.shape
        );
        let (start, end) = info.data_offsets;
        let mut bytes = vec![0; end - start];
        let read = File::open(file).and_then(|mut file| {
            file.seek(SeekFrom::Start(data_start + start as u64)).and_then(|_| file.read_exact(&mut bytes))
        });
        read.map_err(|cause| Error::reading(file, cause))?;
        let values: Vec<f32> = match info.dtype {
            Dtype::F32 => bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect(),
            Dtype::F16 => bytes.as_chunks().0.iter().map(|&bytes| half::f16::from_le_bytes(bytes).into()).collect(),
            Dtype::BF16 => bytes.as_chunks().0.iter().map(|&bytes| half::bf16::from_le_bytes(bytes).into()).collect(),
            other => {
                return Err(Error::Input(format!("the tensor {name} is {other}; use a model in f32, f16 or bf16")));
            }
        };
        require!(
            values.iter().fold(true, |all, value| all & value.is_finite()),
            "the tensor {name} holds a value that is not finite; fetch the model again"
        );
        self.used.insert(name.into());
        Ok(values)
    }

    pub fn shape(&self, name: &str) -> Option<&[usize]> {
        Some(&self.tensors.get(name)?.info.shape)
    }

    pub fn is_unused(&self, name: &str) -> bool {
        self.tensors.contains_key(name) && !self.used.contains(name)
    }

    /// An unused tensor would have changed the model's outputs, so it is an error.
    pub fn require_all_used(&self, is_spare: impl Fn(&str) -> bool) -> Result<()> {
        let unused = self.tensors.keys().find(|name| self.is_unused(name) && !is_spare(name));
        unused.map_or(Ok(()), |name| {
            Err(Error::Input(format!(
                "the tensor {name} has no place in this architecture; the weights do not belong to this config.json"
            )))
        })
    }
}
