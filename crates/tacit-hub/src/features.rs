//! A cache of encoder features, keyed by the hash of their image or text.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use safetensors::tensor::TensorView;
use safetensors::{Dtype, SafeTensors};
use tacit_core::{Error, Features, Result};

const METADATA_KEY: &str = "tacit";

#[derive(Default)]
pub struct Memory(Mutex<HashMap<u64, Features>>);

impl Memory {
    pub fn lock(&self) -> MutexGuard<'_, HashMap<u64, Features>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Loads a file's features, if it has this `label` and is not damaged.
    pub fn load(&self, path: &Path, label: &str, width: usize) -> Option<()> {
        let bytes = std::fs::read(path).ok()?;
        SafeTensors::read_metadata(&bytes)
            .ok()?
            .1
            .metadata()
            .as_ref()?
            .get(METADATA_KEY)
            .filter(|stored| *stored == label)?;
        for (name, view) in SafeTensors::deserialize(&bytes).ok()?.iter() {
            let (key, &[slots, channels]) = (u64::from_str_radix(name, 16).ok()?, view.shape()) else {
                return None;
            };
            let values: Vec<_> = view.data().as_chunks().0.iter().map(|&bytes| f32::from_le_bytes(bytes)).collect();
            let fits = slots > 0
                && view.dtype() == Dtype::F32
                && channels == width
                && values.iter().all(|value| value.is_finite());
            self.lock().insert(key, fits.then(|| Features::new(slots, values))?);
        }
        Some(())
    }

    pub fn save(&self, path: &Path, label: &str) -> Result<()> {
        let raw = |(key, features): (&u64, &Features)| {
            let bytes: Vec<_> = features.values().iter().flat_map(|value| value.to_le_bytes()).collect();
            (format!("{key:016x}"), features.shape(), bytes)
        };
        let entries: Vec<_> = self.lock().iter().map(raw).collect();
        let views =
            entries.iter().map(|(name, shape, bytes)| Ok((name, TensorView::new(Dtype::F32, shape.into(), bytes)?)));
        let metadata = HashMap::from([(METADATA_KEY.into(), label.into())]);
        let written = views
            .collect::<Result<Vec<_>, _>>()
            .and_then(|views| safetensors::serialize_to_file(views, Some(metadata), path));
        written.map_err(|cause| Error::writing(path, cause))
    }
}
