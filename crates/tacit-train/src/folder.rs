//! The trainer's files in a run folder.

use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use serde_json::Value;
use tacit_core::storage::{self, FolderLock};
use tacit_core::{Error, Result};

use crate::events::EventFile;

/// How many step checkpoints are kept. The one before the latest is a spare.
const KEPT: usize = 2;
/// The file in which a run logs each step and validation.
pub const METRICS: &str = "metrics.jsonl";
/// The folder of the same as TensorBoard's events.
pub const EVENTS: &str = "metrics.events";

/// Writes a file so that a crash leaves the old one or the new one, and never a part.
pub fn write_atomically(path: &Path, contents: impl AsRef<[u8]>) -> Result<()> {
    storage::write(path, contents)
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
    /// `None` on a rank that only reads.
    metrics: Option<File>,
    /// Made with the first line.
    events: Option<EventFile>,
    /// The first step that this job takes.
    first_step: u64,
    _lock: Option<FolderLock>,
}

impl Folder {
    pub fn read_only(path: &Path) -> Self {
        Self { path: path.into(), metrics: None, events: None, first_step: 0, _lock: None }
    }

    /// Opens it for writing, and locks it unless the caller has.
    pub fn open(path: &Path, is_locked: bool) -> Result<Self> {
        let lock = (!is_locked).then(|| FolderLock::acquire(path)).transpose()?;
        storage::clear_drafts(&path.join("checkpoints"), |name| name.ends_with(".safetensors"))?;
        let name = path.join(METRICS);
        // Not for appending, as Windows cannot shorten such a file.
        let metrics = File::options().create(true).truncate(false).read(true).write(true).open(&name);
        let metrics = metrics.map_err(|cause| Error::writing(&name, cause))?;
        Ok(Self { metrics: Some(metrics), _lock: lock, ..Self::read_only(path) })
    }

    /// Removes old checkpoints. One beyond `step` is damaged, and does not count as a spare.
    pub fn prune(&self, step: u64) -> Result<()> {
        let reached = checkpoints(&self.path).into_iter().rev().filter(|checkpoint| checkpoint.0 <= step);
        reached.skip(KEPT).filter(|_| self.metrics.is_some()).try_for_each(|(_, path)| storage::remove(&path))
    }

    /// Drops the metrics that a killed run wrote after its checkpoint at `step`.
    pub fn rewind_metrics(&mut self, step: u64) -> Result<()> {
        self.first_step = step + 1;
        self.with_metrics(|mut file| {
            let mut bytes = Vec::new();
            file.read_to_end(&mut bytes)?;
            let step_of = |line: &[u8]| serde_json::from_slice::<Value>(line).ok()?.get("step")?.as_u64();
            // From the end, so that one damaged step number does not take the lines after it.
            let is_dropped = |line: &&[u8]| !line.ends_with(b"\n") || step_of(line).is_some_and(|at| at > step);
            let dropped = bytes.split_inclusive(|&byte| byte == b'\n').rev().take_while(is_dropped);
            file.set_len((bytes.len() - dropped.map(<[u8]>::len).sum::<usize>()) as u64)?;
            file.seek(SeekFrom::End(0)).map(drop)
        })
    }

    pub fn log(&mut self, line: &Value) -> Result<()> {
        self.with_metrics(|mut file| file.write_all(format!("{line}\n").as_bytes()))?;
        let folder = self.path.join(EVENTS);
        let failed = |cause| Error::writing(&folder, cause);
        if self.metrics.is_some() && self.events.is_none() {
            self.events = Some(EventFile::create(&folder, self.first_step).map_err(failed)?);
        }
        self.events.iter_mut().try_for_each(|events| events.log(line)).map_err(failed)
    }

    /// A checkpoint must not outlast the lines before it in a power cut.
    pub fn sync_metrics(&self) -> Result<()> {
        self.with_metrics(File::sync_data)
    }

    fn with_metrics(&self, change: impl FnOnce(&File) -> io::Result<()>) -> Result<()> {
        self.metrics.as_ref().map_or(Ok(()), change).map_err(|cause| Error::writing(&self.path.join(METRICS), cause))
    }
}
