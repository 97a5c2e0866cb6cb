//! How tacit's crates keep files: with one writer, whole or not at all, and with checksums. It may change in any release.

mod checksum;
mod draft;
mod lock;
mod manifest;
mod tensors;

pub use checksum::{checksum, is_sealed, read_json, write_json};
pub use draft::{DRAFT, clear_drafts, remove, rename, replace, write, write_folder};
pub use lock::{FolderLock, LOCK, wait_for_file};
pub use manifest::{MANIFEST, verify_manifest, write_manifest};
pub use tensors::{TensorReader, write_tensors};
