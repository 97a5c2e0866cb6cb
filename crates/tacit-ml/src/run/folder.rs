//! The files in a run's folder, and the one process that may write them.

use std::fs;
use std::path::Path;

use tacit_core::storage::{self, FolderLock, MANIFEST};
use tacit_core::{Error, Result};
use tacit_train::internal::EVENTS;
pub use tacit_train::internal::METRICS;

use crate::recipe::resolved::RECIPE;

pub const SPLITS: &str = "splits";
pub const RESULT: &str = "result.json";
/// The result of a run that has since been resumed, until it has a new one.
pub const PREVIOUS_RESULT: &str = "previous-result.json";
pub const CHECKPOINTS: &str = "checkpoints";
pub const TOKENIZER: &str = "tokenizer.json";
/// A pretrained model's files but for its weights.
pub const BASE: &str = "base";
/// What the image encoder and the text encoder made of the data.
pub const FEATURES: &str = "features.safetensors";
pub const EMBEDDINGS: &str = "embeddings.safetensors";
/// The recipe makes a folder a run, so it comes last and goes first.
pub const CONTENTS: [&str; 12] = [
    RESULT,
    PREVIOUS_RESULT,
    CHECKPOINTS,
    EVENTS,
    SPLITS,
    FEATURES,
    EMBEDDINGS,
    BASE,
    TOKENIZER,
    MANIFEST,
    METRICS,
    RECIPE,
];

// A new run's files are made in a subfolder, whose name tells the next owner how far a killed one had come.
/// They are incomplete, and any earlier run is untouched.
const WRITING: &str = ".tacit.writing";
/// They are complete, and the earlier run is being removed.
const WRITTEN: &str = ".tacit.written";
/// They are being moved into place.
const MOVING: &str = ".tacit.moving";

/// The sole writer of a run's folder.
pub struct Owner(FolderLock);

impl Owner {
    /// Locks `folder`, and finishes or clears what a killed owner left.
    pub fn take(folder: &Path) -> Result<Self> {
        Self::settled(FolderLock::acquire(folder)?)
    }

    /// Takes the first of `stem`, `stem-2` and so on that holds nothing and has no owner.
    pub fn take_unused(stem: &Path) -> Result<Self> {
        let is_unused = |folder: &Path| {
            let is_leftover =
                |entry: fs::DirEntry| [storage::LOCK, WRITING].iter().any(|name| entry.file_name() == *name);
            !folder.exists() || fs::read_dir(folder).is_ok_and(|entries| entries.flatten().all(is_leftover))
        };
        let numbered = |number: usize| {
            let mut name = stem.as_os_str().to_owned();
            name.push(if number == 1 { String::new() } else { format!("-{number}") });
            std::path::PathBuf::from(name)
        };
        for folder in (1..).map(numbered).filter(|folder| is_unused(folder)) {
            if let Some(lock) = FolderLock::try_acquire(&folder)?.filter(|lock| lock.is_certain() && is_unused(&folder))
            {
                return Self::settled(lock);
            }
        }
        unreachable!("the names are endless")
    }

    fn settled(lock: FolderLock) -> Result<Self> {
        let owner = Self(lock);
        owner.settle()?;
        if is_run(owner.folder()) {
            storage::clear_drafts(owner.folder(), |name| CONTENTS.contains(&name))?;
        }
        Ok(owner)
    }

    pub fn folder(&self) -> &Path {
        self.0.folder()
    }

    pub fn lock(&self) -> &FolderLock {
        &self.0
    }

    pub fn require_vacant(&self, overwrite: bool) -> Result<()> {
        let folder = self.folder();
        let shown = folder.display();
        match CONTENTS.iter().find(|name| folder.join(name).exists()) {
            None => Ok(()),
            Some(_) if overwrite && (is_run(folder) || is_half_made(folder)) => Ok(()),
            Some(_) if is_run(folder) => Err(Error::Input(format!(
                "{shown} already holds a run; go on with --resume, replace it with --overwrite, or choose another --out"
            ))),
            Some(name) => Err(Error::Input(format!(
                "{shown} is no run, and a run would replace its {name}; choose another --out"
            ))),
        }
    }

    /// Replaces the folder's run by the files that `write` makes. A stop at any point leaves one run or the other.
    pub fn install(&self, write: impl FnOnce(&Path) -> Result<()>) -> Result<()> {
        let draft = self.folder().join(WRITING);
        let written = write(&draft).and_then(|()| storage::rename(&draft, &self.folder().join(WRITTEN)));
        written.and(self.settle())
    }

    fn settle(&self) -> Result<()> {
        let folder = self.folder();
        let [writing, written, moving] = [WRITING, WRITTEN, MOVING].map(|name| folder.join(name));
        storage::remove(&writing)?;
        // A stranger's folder could hold a link by one of these names.
        let is_there = |path: &Path| path.is_dir() && !path.is_symlink();
        if is_there(&written) {
            CONTENTS.iter().rev().try_for_each(|name| storage::remove(&folder.join(name)))?;
            storage::rename(&written, &moving)?;
        }
        if is_there(&moving) {
            let mut left = CONTENTS.iter().filter(|name| moving.join(name).exists());
            left.try_for_each(|name| storage::rename(&moving.join(name), &folder.join(name)))?;
            storage::remove(&moving)?;
        }
        Ok(())
    }
}

/// Other trainers use these names too, and only our own files may be replaced.
fn is_run(folder: &Path) -> bool {
    let has_our_recipe = fs::read_to_string(folder.join(RECIPE))
        .is_ok_and(|text| ["format =", "method ="].iter().all(|key| text.lines().any(|line| line.starts_with(key))));
    has_our_recipe && [METRICS, SPLITS].iter().all(|name| folder.join(name).exists())
}

/// What the first release left when it was stopped while it made a run.
fn is_half_made(folder: &Path) -> bool {
    folder.join(METRICS).metadata().is_ok_and(|about| about.len() == 0)
        && [RECIPE, RESULT, CHECKPOINTS].iter().all(|name| !folder.join(name).exists())
}
