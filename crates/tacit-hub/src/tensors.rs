//! Reads safetensors a piece at a time, so that loading needs little more memory than the model.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::{Path, PathBuf};

use half::f16;
use safetensors::Dtype;
use safetensors::tensor::{Metadata, TensorInfo};
use tacit_core::storage::TensorReader;
use tacit_core::{Error, Result, require};
use tacit_ops::{CompactMatrix, MappedFile};

/// Elements that are read at once.
const PIECE: usize = 1 << 18;

struct Stored {
    file: PathBuf,
    data_start: u64,
    info: TensorInfo,
}

pub struct Tensors {
    tensors: BTreeMap<String, Stored>,
    used: BTreeSet<String>,
    /// `None` where the file system cannot map a file.
    maps: BTreeMap<PathBuf, Option<MappedFile>>,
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
        Ok(Self { tensors, used: BTreeSet::new(), maps: BTreeMap::new() })
    }

    fn find(&mut self, name: &str, shape: &[usize]) -> Result<&Stored> {
        let missing =
            || Error::Input(format!("the tensor {name} is missing; the weights do not belong to this config.json"));
        let stored = self.tensors.get(name).ok_or_else(missing)?;
        require!(
            stored.info.shape == shape,
            "the tensor {name} is {:?}, and config.json asks for {shape:?}; the two do not belong together",
            stored.info.shape
        );
        self.used.insert(name.into());
        Ok(stored)
    }

    pub fn values(&mut self, name: &str, shape: &[usize]) -> Result<Vec<f32>> {
        self.some_values(name, shape, 0..shape.iter().product())
    }

    /// The given elements, counted in row order.
    pub fn some_values(&mut self, name: &str, shape: &[usize], elements: Range<usize>) -> Result<Vec<f32>> {
        let Stored { file, data_start, info } = self.find(name, shape)?;
        let size = info.dtype.bitsize() / 8;
        let failed = |cause| Error::reading(file, cause);
        let mut source = File::open(file).map_err(failed)?;
        source
            .seek(SeekFrom::Start(data_start + (info.data_offsets.0 + size * elements.start) as u64))
            .map_err(failed)?;
        let mut values = Vec::with_capacity(elements.len());
        let mut buffer = vec![0; size * PIECE.min(elements.len())];
        while values.len() < elements.len() {
            let bytes = &mut buffer[..size * PIECE.min(elements.len() - values.len())];
            source.read_exact(bytes).map_err(failed)?;
            match info.dtype {
                Dtype::F32 => values.extend(bytes.as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes))),
                Dtype::F16 => {
                    values.extend(bytes.as_chunks().0.iter().map(|&bytes| f16::from_le_bytes(bytes).to_f32()))
                }
                Dtype::BF16 => tacit_ops::internal::extend_from_bf16(&mut values, bytes),
                other => {
                    return Err(Error::Input(format!("the tensor {name} is {other}; use a model in f32, f16 or bf16")));
                }
            }
        }
        require!(
            tacit_ops::internal::are_finite(&values),
            "the tensor {name} holds a value that is not finite; fetch the model again"
        );
        Ok(values)
    }

    pub fn is_bf16(&self, name: &str) -> bool {
        self.tensors.get(name).is_some_and(|stored| stored.info.dtype == Dtype::BF16)
    }

    /// A bf16 matrix that stays in its file. `None` if it cannot, and must be read.
    pub fn mapped(&mut self, name: &str, dims: [usize; 2]) -> Result<Option<CompactMatrix>> {
        let Stored { file, data_start, info } = self.find(name, &dims)?;
        let (file, start) = (file.clone(), *data_start as usize + info.data_offsets.0);
        if !self.is_bf16(name) {
            return Ok(None);
        }
        let map = self.maps.entry(file).or_insert_with_key(|file| MappedFile::new(&File::open(file).ok()?).ok());
        Ok(map.as_ref().and_then(|map| CompactMatrix::mapped(dims, map, start)))
    }

    pub fn are_equal(&mut self, names: [&str; 2]) -> Result<bool> {
        let shape = self.shape(names[0]).unwrap_or_default().to_vec();
        let count = shape.iter().product();
        for first in (0..count).step_by(PIECE) {
            let mut piece = |name| self.some_values(name, &shape, first..usize::min(count, first + PIECE));
            if piece(names[0])? != piece(names[1])? {
                return Ok(false);
            }
        }
        Ok(true)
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
