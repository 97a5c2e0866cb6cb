//! The trainer's files in a run folder.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use serde_json::Value;
use tacit_core::{Error, Result};

/// How many step checkpoints are kept. The one before the latest is a spare.
const KEPT: usize = 2;

/// Writes a file so that a crash leaves the old one or the new one, and never a part.
pub fn write_atomically(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    replace(path, |draft| fs::write(draft, contents))
}

pub fn replace(path: &Path, write: impl FnOnce(&Path) -> io::Result<()>) -> Result<()> {
    let draft = path.with_added_extension("partial");
    let attempt = || {
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        write(&draft)?;
        OpenOptions::new().write(true).open(&draft)?.sync_all()?;
        fs::rename(&draft, path)
    };
    attempt().map_err(|cause| {
        let _ = fs::remove_file(&draft);
        Error::writing(path, cause)
    })
}

pub fn best_path(folder: &Path) -> PathBuf {
    folder.join("checkpoints").join("best.safetensors")
}

pub fn start_path(folder: &Path) -> PathBuf {
    folder.join("checkpoints").join("start.safetensors")
}

pub fn checkpoint_path(folder: &Path, step: u64) -> PathBuf {
    folder.join("checkpoints").join(format!("step-{step:08}.safetensors"))
}

/// The checkpoints by step, oldest first.
pub fn checkpoints(folder: &Path) -> Vec<(u64, PathBuf)> {
    let step =
        |path: &Path| path.file_name()?.to_str()?.strip_prefix("step-")?.strip_suffix(".safetensors")?.parse().ok();
    let paths = fs::read_dir(folder.join("checkpoints")).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut found: Vec<_> = paths.filter_map(|path| Some((step(&path)?, path))).collect();
    found.sort();
    found
}

/// A run folder that this job alone trains in.
pub struct Folder {
    pub path: PathBuf,
    /// Holds the lock too. `None` on a rank that only reads.
    metrics: Option<File>,
}

impl Folder {
    pub fn read_only(path: &Path) -> Self {
        Self { path: path.into(), metrics: None }
    }

    pub fn lock(path: &Path) -> Result<Self> {
        let name = path.join("metrics.jsonl");
        let open =
            fs::create_dir_all(path).and_then(|()| OpenOptions::new().create(true).read(true).append(true).open(&name));
        let metrics = open.map_err(|cause| Error::writing(&name, cause))?;
        match metrics.try_lock() {
            Err(TryLockError::WouldBlock) => Err(Error::Input(format!(
                "another process is training in {}; stop it or use another folder",
                path.display()
            ))),
            // Some network file systems have no locks, and training there is still wanted.
            Ok(()) | Err(TryLockError::Error(_)) => Ok(Self { path: path.into(), metrics: Some(metrics) }),
        }
    }

    pub fn prune(&self) -> Result<()> {
        checkpoints(&self.path)
            .iter()
            .rev()
            .skip(KEPT)
            .filter(|_| self.metrics.is_some())
            .try_for_each(|(_, path)| fs::remove_file(path).map_err(|cause| Error::writing(path, cause)))
    }

    /// Drops the metrics that a killed run wrote after its checkpoint at `step`.
    pub fn rewind_metrics(&mut self, step: u64) -> Result<()> {
        let Some(metrics) = &self.metrics else { return Ok(()) };
        let text =
            io::read_to_string(metrics).map_err(|cause| Error::reading(&self.path.join("metrics.jsonl"), cause))?;
        let step_of = |line: &str| serde_json::from_str::<Value>(line).ok()?.get("step")?.as_u64();
        let kept = text
            .split_inclusive('\n')
            .take_while(|line| line.ends_with('\n') && step_of(line).is_none_or(|at| at <= step));
        metrics.set_len(kept.map(str::len).sum::<usize>() as u64).map_err(|cause| self.unwritable(cause))
    }

    pub fn log(&mut self, line: &Value) -> Result<()> {
        self.metrics
            .iter()
            .try_for_each(|mut file| file.write_all(format!("{line}\n").as_bytes()))
            .map_err(|cause| self.unwritable(cause))
    }

    fn unwritable(&self, cause: io::Error) -> Error {
        Error::writing(&self.path.join("metrics.jsonl"), cause)
    }
}
