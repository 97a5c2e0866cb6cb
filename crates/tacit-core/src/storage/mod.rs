//! How tacit's crates keep files: with one writer, whole or not at all, and with checksums. It may change in any release.

mod checksum;
mod draft;
mod lock;
mod manifest;
mod tensors;

pub use checksum::{Summed, checksum, checksum_of, is_sealed, read_json, require_format, write_json};
pub use draft::{DRAFT, clear_drafts, remove, rename, replace, write, write_folder};
pub use lock::{FolderLock, LOCK, wait_for_file};
pub use manifest::{MANIFEST, verify_manifest, verify_manifest_but, write_manifest};
pub use tacit_ops::MappedFile;
pub use tensors::{TensorReader, write_tensors};
