//! A cache of encoder features, keyed by the hash of their image or text.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use safetensors::Dtype;
use tacit_core::storage::{self, TensorReader};
use tacit_core::{Features, Result};

const METADATA_KEY: &str = "tacit";

#[derive(Default)]
pub struct Memory(Mutex<HashMap<u64, Features>>);

impl Memory {
    pub fn lock(&self) -> MutexGuard<'_, HashMap<u64, Features>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Loads a file's features, if it has this `label` and is not damaged.
    pub fn load(&self, path: &Path, label: &str, width: usize) -> Option<()> {
        let reader = File::open(path).and_then(TensorReader::of_file).ok()?;
        reader.entry(METADATA_KEY).filter(|stored| *stored == label)?;
        let mut found = Vec::new();
        let take = |name: String, shape: &[usize], values: Vec<f32>| match (u64::from_str_radix(&name, 16), shape) {
            (Ok(key), &[slots @ (1..), channels])
                if channels == width && values.iter().all(|value| value.is_finite()) =>
            {
                found.push((key, Features::new(slots, values)));
                Ok(())
            }
            _ => Err(ErrorKind::InvalidData.into()),
        };
        reader.each(take).ok()?;
        self.lock().extend(found);
        Some(())
    }

    pub fn save(&self, path: &Path, label: &str) -> Result<()> {
        let stored =
            |(key, features): (&u64, &Features)| (format!("{key:016x}"), Stored(features.shape(), features.clone()));
        let tensors: Vec<_> = self.lock().iter().map(stored).collect();
        storage::replace(path, |file| storage::write_tensors(file, (METADATA_KEY, label), tensors))
    }
}

struct Stored([usize; 2], Features);

impl safetensors::View for Stored {
    fn dtype(&self) -> Dtype {
        Dtype::F32
    }

    fn shape(&self) -> &[usize] {
        &self.0
    }

    fn data(&self) -> Cow<'_, [u8]> {
        self.1.values().iter().flat_map(|value| value.to_le_bytes()).collect()
    }

    fn data_len(&self) -> usize {
        4 * self.1.values().len()
    }
}
