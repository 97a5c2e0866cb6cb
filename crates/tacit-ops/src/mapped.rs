use std::fs::File;
use std::io;
use std::ops::Deref;
use std::sync::Arc;

use memmap2::Mmap;

/// A file's bytes, which the system reads as they are needed and shares among processes. Cheap to clone.
///
/// The file may be deleted or replaced meanwhile, but not changed in place.
#[derive(Clone, Debug)]
pub struct MappedFile(Arc<Mmap>);

impl MappedFile {
    /// Maps all of `file`.
    pub fn new(file: &File) -> io::Result<Self> {
        // SAFETY: tacit replaces files and never rewrites one. The bytes are only ever read as plain numbers.
        Ok(Self(Arc::new(unsafe { Mmap::map(file)? })))
    }
}

impl Deref for MappedFile {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.0
    }
}
