//! One writer for a folder or a file. The system releases a lock when its process ends, however that happens.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use same_file::Handle;

use crate::{Error, Result};

/// The file that a folder's owner locks. It holds nothing, since on Windows a lock also keeps readers out.
pub const LOCK: &str = ".tacit.lock";
/// How often to begin again because another process removed the folder or the lock file meanwhile.
const ATTEMPTS: usize = 100;

/// The sole right to write in a folder. Dropping it removes the lock file, and the folders that it made if they are empty.
#[derive(Debug)]
pub struct FolderLock {
    folder: PathBuf,
    made: Vec<PathBuf>,
    is_enforced: bool,
    _file: File,
}

impl FolderLock {
    /// Makes `folder` if need be, and locks it. It is an error if another holds it.
    pub fn acquire(folder: &Path) -> Result<Self> {
        Self::try_acquire(folder)?.ok_or_else(|| Self::busy(folder))
    }

    /// The same, with `None` if another holds it.
    pub fn try_acquire(folder: &Path) -> Result<Option<Self>> {
        let mut made = Vec::new();
        let mut cause = io::Error::other("it keeps being removed");
        for _ in 0..ATTEMPTS {
            match make_folders(folder, &mut made).and_then(|()| try_lock(&folder.join(LOCK))) {
                Ok(held) => {
                    let lock = |(file, is_enforced)| Self { folder: folder.into(), made, is_enforced, _file: file };
                    return Ok(held.map(lock));
                }
                Err(error) => cause = error,
            }
            // Windows denies access to a file that is being deleted.
            if cause.kind() != ErrorKind::NotFound && !(cfg!(windows) && cause.kind() == ErrorKind::PermissionDenied) {
                break;
            }
            std::thread::yield_now();
        }
        Err(Error::Input(format!(
            "cannot write in the folder {}: {cause}; check its permissions, or choose another",
            folder.display()
        )))
    }

    /// The error for a folder that another holds.
    pub fn busy(folder: &Path) -> Error {
        Error::Input(format!(
            "another process is training in {}, or writing it; stop that or use another folder",
            folder.display()
        ))
    }

    /// The folder.
    pub fn folder(&self) -> &Path {
        &self.folder
    }

    /// False if the file system has no locks and the folder was there before, so that another may be using it.
    pub fn is_certain(&self) -> bool {
        self.is_enforced || self.made.contains(&self.folder)
    }
}

impl Drop for FolderLock {
    fn drop(&mut self) {
        let _ = fs::remove_file(self.folder.join(LOCK));
        let _ = self.made.iter().rev().try_for_each(fs::remove_dir);
    }
}

/// Opens or makes a file to read and write, and waits until no other process has it. The holder may rename it.
pub fn wait_for_file(path: &Path) -> io::Result<File> {
    loop {
        let file = open(path)?;
        if file.lock().is_err() || is_still_at(&file, path)? {
            return Ok(file);
        }
    }
}

fn open(path: &Path) -> io::Result<File> {
    File::options().read(true).write(true).create(true).truncate(false).open(path)
}

/// The file and whether the lock is real; `None` if another holds it.
fn try_lock(path: &Path) -> io::Result<Option<(File, bool)>> {
    let file = open(path)?;
    match file.try_lock() {
        Ok(()) if is_still_at(&file, path)? => Ok(Some((file, true))),
        Ok(()) => Err(ErrorKind::NotFound.into()),
        Err(TryLockError::WouldBlock) => Ok(None),
        // Some network file systems have no locks, and training there is still wanted.
        Err(TryLockError::Error(_)) => Ok(Some((file, false))),
    }
}

/// The last holder may have removed or renamed the file between our opening and locking it.
fn is_still_at(file: &File, path: &Path) -> io::Result<bool> {
    match Handle::from_path(path) {
        Err(cause) if cause.kind() == ErrorKind::NotFound => Ok(false),
        there => Ok(there? == Handle::from_file(file.try_clone()?)?),
    }
}

fn make_folders(folder: &Path, made: &mut Vec<PathBuf>) -> io::Result<()> {
    let missing: Vec<_> =
        folder.ancestors().take_while(|path| !path.as_os_str().is_empty() && !path.exists()).collect();
    for path in missing.into_iter().rev() {
        match fs::create_dir(path) {
            Ok(()) => made.push(path.into()),
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => {}
            Err(cause) => return Err(cause),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

    use super::*;

    #[test]
    fn a_folder_has_one_owner_at_a_time_while_owners_come_and_go() {
        let scratch = tempfile::tempdir().unwrap();
        let folder = scratch.path().join("runs/mine");
        let owners = AtomicUsize::new(0);
        let turns = AtomicUsize::new(0);
        let compete = || {
            for _lock in (0..500).filter_map(|_| FolderLock::try_acquire(&folder).unwrap()) {
                assert_eq!(owners.fetch_add(1, SeqCst), 0);
                std::thread::yield_now();
                turns.fetch_add(1, SeqCst);
                owners.fetch_sub(1, SeqCst);
            }
        };
        std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(compete))));
        assert!(turns.into_inner() > 1 && !folder.join(LOCK).exists());
    }
}
