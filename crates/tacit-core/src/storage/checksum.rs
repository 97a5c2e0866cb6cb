//! CRC-32 checksums. They notice accidents, such as any flipped bit, and are no defence against forgery.

use std::fmt::Display;
use std::io::{self, BufReader, Read, Write};
use std::path::Path;

use crc32fast::Hasher;
use serde_json::Value;

use crate::{Error, Result, require};

pub(super) const PREFIX: &str = "crc32:";
const KEY: &str = "checksum";

/// The checksum of some bytes, as it is stored.
pub fn checksum(bytes: &[u8]) -> String {
    let mut hasher = Hasher::new();
    hasher.update(bytes);
    finished(hasher)
}

/// The same for all that `source` gives, which is not held in memory.
pub fn checksum_of(source: impl Read) -> io::Result<String> {
    let mut sum = Summed::new(io::sink());
    io::copy(&mut BufReader::with_capacity(1 << 18, source), &mut sum)?;
    Ok(sum.checksum())
}

/// A writer that keeps the checksum of what passes through it.
pub struct Summed<W> {
    writer: W,
    hasher: Hasher,
}

impl<W> Summed<W> {
    /// Wraps `writer`.
    pub fn new(writer: W) -> Self {
        Self { writer, hasher: Hasher::new() }
    }

    /// Of all that was written so far.
    pub fn checksum(&self) -> String {
        finished(self.hasher.clone())
    }
}

impl<W: Write> Write for Summed<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer.write(bytes).inspect(|&count| self.hasher.update(&bytes[..count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer.flush()
    }
}

/// Refuses a file whose format is not the one that this release reads.
pub fn require_format<T: Display + PartialEq<U>, U: Display>(path: &Path, found: &T, known: U) -> Result<()> {
    require!(*found == known, "{} has format {found}, and this tacit reads {known}; upgrade tacit", path.display());
    Ok(())
}

pub(super) fn finished(hasher: Hasher) -> String {
    format!("{PREFIX}{:08x}", hasher.finalize())
}

/// Writes a JSON object with one more key, the checksum of the rest.
pub fn write_json(path: &Path, object: &Value) -> Result<()> {
    let mut sealed = object.clone();
    sealed[KEY] = checksum(object.to_string().as_bytes()).into();
    super::write(path, format!("{sealed:#}\n"))
}

/// Whether a file holds one of our checksums, and so is not another program's of the same name.
pub fn is_sealed(path: &Path) -> bool {
    std::fs::read(path).is_ok_and(|bytes| String::from_utf8_lossy(&bytes).contains(PREFIX))
}

/// Reads what [`write_json`] wrote, or an object without a checksum. `fix` says what to do if it is damaged.
pub fn read_json(path: &Path, fix: &str) -> Result<Value> {
    let damaged = |cause: &dyn Display| Error::Input(format!("{} is damaged ({cause}); {fix}", path.display()));
    let bytes = std::fs::read(path).map_err(|cause| Error::reading(path, cause))?;
    let bytes = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes);
    let mut object: serde_json::Map<_, _> = serde_json::from_slice(bytes).map_err(|cause| damaged(&cause))?;
    // Either mark is enough, as the damage may have hit the other.
    let is_seal = |(key, value): (&String, &Value)| {
        key == KEY || (key.len() == KEY.len() && value.as_str().is_some_and(|text| text.starts_with(PREFIX)))
    };
    let is_sealed = object.iter().any(is_seal);
    let stored = object.shift_remove(KEY);
    let object = Value::Object(object);
    if is_sealed && stored != Some(checksum(object.to_string().as_bytes()).into()) {
        return Err(damaged(&"its checksum does not match"));
    }
    Ok(object)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_flipped_bit_of_a_json_file_is_noticed() {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().join("result.json");
        let object = serde_json::json!({"format": 1, "loss": 0.25, "run": "é"});
        write_json(&path, &object).unwrap();
        assert_eq!(read_json(&path, "").unwrap(), object);
        let whole = std::fs::read(&path).unwrap();
        for bit in 0..8 * whole.len() {
            let mut bytes = whole.clone();
            bytes[bit / 8] ^= 1 << (bit % 8);
            std::fs::write(&path, bytes).unwrap();
            assert!(read_json(&path, "").is_err(), "bit {bit}");
        }
        assert_eq!(checksum(b"123456789"), "crc32:cbf43926", "the check value of CRC-32");
    }
}
