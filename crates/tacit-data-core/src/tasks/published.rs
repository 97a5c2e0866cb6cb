//! The problems of the public validation and test files, which no generator may yield.

use tacit_core::stable_hash;

/// The low 32 bits of the hash of each one's identity, in order. `tacit-data/scripts/fingerprints.py` writes them.
const FINGERPRINTS: &[u8] = include_bytes!("published.bin");

/// Whether a public file has the problem with this [identity](tacit_core::Task::identity). One other in a million
/// counts as published too.
pub fn is_published(identity: &str) -> bool {
    let wanted = stable_hash(identity.as_bytes()) as u32;
    FINGERPRINTS.as_chunks().0.binary_search_by_key(&wanted, |bytes| u32::from_le_bytes(*bytes)).is_ok()
}
