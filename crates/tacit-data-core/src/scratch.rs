//! Where the work on large data keeps its files, and who watches it.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use tacit_core::{Error, Result};

/// How far one pass over large data has come. It has ended when `done` is `total`.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct DataProgress {
    /// What is being done, such as `reading` or `tokenising`.
    pub task: &'static str,
    /// The rows so far.
    pub done: u64,
    /// All rows, where that is known.
    pub total: Option<u64>,
}

/// A folder for files without a name, which vanish with the process however it ends.
#[derive(Clone)]
pub struct Scratch {
    /// The folder.
    pub folder: PathBuf,
    /// Called now and then. An error stops the work.
    pub watch: Arc<dyn Fn(DataProgress) -> Result<()> + Send + Sync>,
}

impl Default for Scratch {
    fn default() -> Self {
        Self { folder: std::env::temp_dir(), watch: Arc::new(|_| Ok(())) }
    }
}

impl Scratch {
    pub(crate) fn file(&self) -> Result<File> {
        tempfile::tempfile_in(&self.folder).map_err(|cause| self.failed(cause))
    }

    pub(crate) fn failed(&self, cause: io::Error) -> Error {
        Error::writing(&self.folder, cause)
    }

    pub(crate) fn show(&self, task: &'static str, done: u64, total: Option<u64>) -> Result<()> {
        (self.watch)(DataProgress { task, done, total })
    }
}

/// A file that several threads read, each from its own place.
#[derive(Debug)]
pub struct SharedFile(Mutex<File>);

impl SharedFile {
    pub fn new(file: File) -> Self {
        Self(Mutex::new(file))
    }

    pub fn from(&self, start: u64) -> Cursor<'_> {
        Cursor { file: self, at: start }
    }

    pub fn copy_to(&self, target: &mut impl Write) -> io::Result<()> {
        io::copy(&mut io::BufReader::with_capacity(1 << 20, self.from(0)), target).map(drop)
    }
}

pub struct Cursor<'a> {
    file: &'a SharedFile,
    at: u64,
}

impl Read for Cursor<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let mut file = self.file.0.lock().unwrap_or_else(PoisonError::into_inner);
        file.seek(SeekFrom::Start(self.at))?;
        file.read(buffer).inspect(|&count| self.at += count as u64)
    }
}
