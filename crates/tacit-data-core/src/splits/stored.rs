//! A run's splits as files: JSON Lines, with a copy of each image file.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use tacit_core::{Error, Result, storage};

use super::line::{Originals, line_of, parse};
use super::spool::Spool;
use super::{Split, Splits};
use crate::files::{Place, Row};
use crate::{DataConfig, images};

impl Split {
    fn file_name(self) -> String {
        format!("{}.jsonl", self.name())
    }
}

impl Splits {
    /// The name of the file in which a run keeps the tokens of a large training split, beside its splits.
    #[doc(hidden)]
    pub const TOKENS: &str = "tokens.bin";

    /// Writes each split into `folder` as JSON Lines, with a copy of each image file, so that it stands alone.
    /// `checksums.json` there lets [`Self::load`] notice damage.
    pub fn save(&self, folder: &Path) -> Result<()> {
        let mut originals = Originals::new();
        for split in Split::ALL {
            let path = folder.join(split.file_name());
            if let Some(spool) = self.spool_of(split) {
                originals.extend(spool.originals()?);
                storage::replace(&path, |file| spool.copy_to(file))?;
                continue;
            }
            let line = |(line, copy)| {
                originals.extend::<Vec<_>>(copy);
                line
            };
            storage::write(&path, self.rows(split).iter().map(line_of).map(line).collect::<String>())?;
        }
        for (name, original) in &originals {
            let bytes = fs::read(original).map_err(|cause| Error::reading(Path::new(original), cause))?;
            let copy = folder.join(name);
            let copied = fs::create_dir_all(folder.join("images")).and_then(|()| fs::write(&copy, bytes));
            copied.map_err(|cause| Error::writing(&copy, cause))?;
        }
        storage::write_manifest(folder, originals.into_keys().chain(Split::ALL.map(Split::file_name)))
    }

    /// Reads what [`Self::save`] wrote.
    pub fn load(folder: &Path) -> Result<Self> {
        storage::verify_manifest(folder)?;
        Self::read_saved(folder, &Split::ALL)
    }

    /// The same without the training split, which is not touched.
    pub fn load_held_out(folder: &Path) -> Result<Self> {
        storage::verify_manifest_but(folder, Some(&Split::Train.file_name()))?;
        Self::read_saved(folder, &[Split::Validation, Split::Test])
    }

    /// As [`Self::load`], but a training split that is over [`DataConfig::memory_mb`] stays in its file.
    #[doc(hidden)]
    pub fn open(folder: &Path, config: &DataConfig) -> Result<Self> {
        let path = folder.join(Split::Train.file_name());
        let bytes = path.metadata().map_or(0, |about| about.len());
        if bytes == 0 || (bytes as f64 <= 1e6 * config.memory_mb && !folder.join(Self::TOKENS).exists()) {
            return Self::load(folder);
        }
        storage::verify_manifest(folder)?;
        let held_out = Self::read_saved(folder, &[Split::Validation, Split::Test])?;
        Ok(Self { spool: Some(Arc::new(Spool::open(&path)?)), ..held_out })
    }

    fn read_saved(folder: &Path, which: &[Split]) -> Result<Self> {
        let mut splits = Self::default();
        for &split in which {
            let path = folder.join(split.file_name());
            let text = fs::read_to_string(&path).map_err(|cause| Error::reading(&path, cause))?;
            let file = Place::of_file(&path);
            for (line, place) in text.lines().zip((1..).map(|number| file.line(number))) {
                let mut example = parse(line.as_bytes(), &place)?;
                example.image_sources().for_each(|source| *source = images::resolve(source, &path));
                splits.rows[split as usize].push(Row::new(example, place));
            }
        }
        Ok(splits)
    }
}
