//! Progress and checksums of files.

use std::path::Path;
use std::sync::Arc;

use sha2::{Digest, Sha256};
use tacit_core::{Error, Result};

/// How far a download has come.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Transfer<'a> {
    /// The file's name.
    pub name: &'a str,
    /// The bytes so far.
    pub done: u64,
    /// Its size, if the server reported one.
    pub total: Option<u64>,
    /// Whether this is the last report on it.
    pub ended: bool,
}

pub type Display = Arc<dyn Fn(Transfer<'_>) + Send + Sync>;

/// An error with its causes, since the outermost says only that a request failed.
pub fn causes(error: &dyn std::error::Error) -> String {
    std::iter::successors(Some(error), |error| error.source()).map(ToString::to_string).collect::<Vec<_>>().join(": ")
}

pub fn hex(digest: Sha256) -> String {
    format!("{:x}", digest.finalize())
}

pub fn hash_file(path: &Path, digest: &mut Sha256) -> Result<()> {
    std::fs::File::open(path)
        .and_then(|mut file| std::io::copy(&mut file, digest))
        .map(drop)
        .map_err(|cause| Error::reading(path, cause))
}
