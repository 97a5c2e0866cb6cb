//! Fetches one file, so that a truncated or corrupted download never reaches the cache.

use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;

use reqwest::blocking::Response;
use sha2::{Digest, Sha256};
use tacit_core::{Error, Result, require};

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

/// Writes a response's body to `path`, if it arrives whole and has the SHA-256 `expected`.
pub fn save(mut response: Response, path: &Path, expected: Option<&str>, display: Option<&Display>) -> Result<()> {
    let folder = path.parent().unwrap_or(Path::new("."));
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let draft = std::fs::create_dir_all(folder)
        .and_then(|()| tempfile::Builder::new().make_in(folder, |path| std::fs::File::create_new(path)));
    let mut draft = draft.map_err(|cause| Error::writing(path, cause))?;
    let mut digest = Sha256::new();
    let mut transfer = Transfer { name: &name, done: 0, total: response.content_length(), ended: false };
    let mut buffer = vec![0; 1 << 18];
    while !transfer.ended {
        let read = response.read(&mut buffer);
        let count = *read.as_ref().unwrap_or(&0);
        transfer.done += count as u64;
        transfer.ended = count == 0;
        display.iter().for_each(|display| display(transfer));
        read.map_err(|cause| {
            Error::Input(format!(
                "the download of {name} was cut after {} bytes ({}); try again",
                transfer.done,
                causes(&cause)
            ))
        })?;
        digest.update(&buffer[..count]);
        draft.write_all(&buffer[..count]).map_err(|cause| Error::writing(path, cause))?;
    }
    let found = hex(digest);
    let expected = expected.unwrap_or(&found);
    require!(
        found == expected,
        "the download of {name} has the checksum {found} and not {expected}; try again, or use another source"
    );
    draft
        .as_file()
        .sync_all()
        .and_then(|()| Ok(draft.persist(path)?))
        .map(drop)
        .map_err(|cause| Error::writing(path, cause))
}
