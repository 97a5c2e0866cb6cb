//! Writing under a temporary name, so that a crash leaves the old file or the new one.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Seek, Write};
use std::path::Path;

use super::lock::{FolderLock, wait_for_file};
use crate::{Error, Result, require};

/// The extension that is added to a file's name while it is written. A fixed name lets the next writer clear it.
pub const DRAFT: &str = "partial";

/// Replaces the file at `path` with `contents`.
pub fn write(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    replace(path, |file| file.write_all(contents.as_ref()))
}

/// Replaces the file at `path` with what `write` puts into an empty one. Two writers of one path take turns.
pub fn replace(path: &Path, write: impl FnOnce(&mut File) -> io::Result<()>) -> Result<()> {
    let draft = path.with_added_extension(DRAFT);
    let failed = |cause| Error::writing(path, cause);
    path.parent().map_or(Ok(()), fs::create_dir_all).map_err(failed)?;
    let mut file = wait_for_file(&draft).map_err(failed)?;
    let attempt = || {
        file.set_len(0)?;
        file.rewind()?;
        write(&mut file)?;
        file.sync_all()?;
        fs::rename(&draft, path)
    };
    attempt().map_err(|cause| {
        let _ = fs::remove_file(&draft);
        failed(cause)
    })?;
    sync_parent(path);
    Ok(())
}

/// Makes `folder`, which must be absent or empty, from what `fill` writes into a draft of it.
pub fn write_folder<T>(folder: &Path, fill: impl FnOnce(&Path) -> Result<T>) -> Result<T> {
    let require_free = || {
        let is_free = !folder.exists() || fs::read_dir(folder).is_ok_and(|mut entries| entries.next().is_none());
        require!(is_free, "{} is not empty; remove it or choose another folder", folder.display());
        Ok(())
    };
    let target = folder.canonicalize().or_else(|_| std::path::absolute(folder));
    let target = target.map_err(|cause| Error::writing(folder, cause))?;
    let name = target.file_name().unwrap_or_default().to_string_lossy();
    let beside = target.with_file_name(format!(".{name}.tacit.{DRAFT}"));
    // A draft that a killed writer left is cleared even if that had finished.
    if !beside.exists() {
        require_free()?;
    }
    let lock = FolderLock::try_acquire(&beside)?.ok_or_else(|| FolderLock::busy(folder))?;
    let draft = beside.join(DRAFT);
    let attempt = || {
        require_free()?;
        remove(&draft)?;
        fs::create_dir(&draft).map_err(|cause| Error::writing(folder, cause))?;
        let filled = fill(&draft)?;
        let _ = fs::remove_dir(&target);
        rename(&draft, &target).map(|()| filled)
    };
    let result = attempt();
    let _ = remove(&draft);
    drop(lock);
    let _ = fs::remove_dir(&beside);
    result
}

/// Moves a file or a folder, and makes that last through a power cut.
pub fn rename(from: &Path, to: &Path) -> Result<()> {
    fs::rename(from, to).map_err(|cause| Error::writing(to, cause))?;
    sync_parent(to);
    Ok(())
}

/// Removes a file, a link or a whole folder, if it is there.
pub fn remove(path: &Path) -> Result<()> {
    let removed = fs::symlink_metadata(path)
        .and_then(|about| if about.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) });
    match removed {
        Err(cause) if cause.kind() != ErrorKind::NotFound => Err(Error::writing(path, cause)),
        _ => Ok(()),
    }
}

/// Removes the drafts that a killed writer left in `folder`, of the files whose name `is_ours`.
pub fn clear_drafts(folder: &Path, is_ours: impl Fn(&str) -> bool) -> Result<()> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let is_draft = |name: &str| {
        let of = name.strip_suffix(DRAFT).and_then(|rest| rest.strip_suffix('.'));
        of.is_some_and(&is_ours)
    };
    entries.filter(|entry| entry.file_name().to_str().is_some_and(is_draft)).try_for_each(|entry| remove(&entry.path()))
}

/// Windows and some network file systems cannot sync a folder, so a failure is no error.
fn sync_parent(path: &Path) {
    let parent = path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let _ = File::open(parent).and_then(|folder| folder.sync_all());
}
