//! A cache of encoder features, keyed by the hash of their image or text.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fs::File;
use std::io::ErrorKind;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use safetensors::Dtype;
use tacit_core::storage::{self, TensorReader};
use tacit_core::{Features, Result};

const METADATA_KEY: &str = "tacit";

/// The numbers that a bounded cache keeps (256 MiB).
const MOST_VALUES: usize = 1 << 26;

#[derive(Default)]
pub struct Memory {
    known: Mutex<HashMap<u64, Features>>,
    /// Once it is bounded, how many more numbers it takes.
    room: OnceLock<AtomicUsize>,
}

impl Memory {
    pub fn bound(&self) {
        let held = self.lock().values().map(|features| features.values().len()).sum();
        let _ = self.room.set(MOST_VALUES.saturating_sub(held).into());
    }

    /// Keeps `features` if there is room, and says whether they were new.
    pub fn remember(&self, key: u64, features: &Features) -> bool {
        let take = |room: &AtomicUsize| {
            room.fetch_update(Relaxed, Relaxed, |room| room.checked_sub(features.values().len())).is_ok()
        };
        self.room.get().is_none_or(take) && self.lock().insert(key, features.clone()).is_none()
    }

    pub fn share(&self, known: HashMap<u64, Features>) -> HashMap<u64, Features> {
        let mut own = self.lock();
        own.extend(known);
        own.clone()
    }

    pub fn lock(&self) -> MutexGuard<'_, HashMap<u64, Features>> {
        self.known.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Loads a file's features, if it has this `label` and is not damaged.
    pub fn load(&self, path: &Path, label: &str, width: usize) -> Option<()> {
        let reader = File::open(path).and_then(TensorReader::of_file).ok()?;
        reader.entry(METADATA_KEY).filter(|stored| *stored == label)?;
        let mut found = Vec::new();
        let take = |name: String, shape: &[usize], values: Vec<f32>| match (u64::from_str_radix(&name, 16), shape) {
            (Ok(key), &[slots @ (1..), channels]) if channels == width && tacit_ops::internal::are_finite(&values) => {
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
