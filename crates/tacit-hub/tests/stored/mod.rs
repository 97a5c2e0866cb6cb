//! Marks a file of stored features, so that a test can tell them from computed ones.

use std::fs;
use std::path::Path;

use safetensors::SafeTensors;

/// Writes the file again as format 1 did, with no checksum, and with another last value.
pub fn set_last_value(file: &Path, value: f32) {
    let bytes = fs::read(file).unwrap();
    let mut metadata = SafeTensors::read_metadata(&bytes).unwrap().1.metadata().clone().unwrap();
    metadata.remove("tacit_checksum");
    let tensors = SafeTensors::deserialize(&bytes).unwrap().tensors();
    let mut changed = safetensors::serialize(tensors, Some(metadata)).unwrap();
    *changed.last_chunk_mut().unwrap() = value.to_le_bytes();
    fs::write(file, changed).unwrap();
}
