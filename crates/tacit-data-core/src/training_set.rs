//! A data set's stored training sequences: in memory, or for a large split in a mapped file.

use std::path::PathBuf;
use std::sync::OnceLock;

use tacit_core::{Result, Sequence};

use crate::encoder::Encoder;
use crate::extremes::Extremes;
use crate::token_file::TokenFile;
use crate::{Scratch, Split, Splits};

/// Where the tokens of a large training split may be already, and else are made.
#[derive(Clone, Default)]
pub struct TokenCache {
    /// Stands for all that decides the tokens of a row.
    pub label: String,
    /// Files to try.
    pub files: Vec<PathBuf>,
    /// For a new one.
    pub scratch: Scratch,
}

pub struct TrainingSet {
    pub extremes: Extremes,
    pub file: Option<TokenFile>,
    /// With a file, empty until all are asked for at once.
    pub all: OnceLock<Vec<Sequence>>,
}

impl TrainingSet {
    pub fn new(splits: &Splits, encoder: &Encoder, cache: &TokenCache) -> Result<Self> {
        let Some(spool) = splits.spool_of(Split::Train) else {
            let all = encoder.encode(splits.rows(Split::Train), "training split", true)?;
            return Ok(Self { extremes: Extremes::of(&all), file: None, all: all.into() });
        };
        let file = match cache.files.iter().find_map(|path| TokenFile::open(path, spool, &cache.label)) {
            Some(file) => file,
            None => TokenFile::make(spool, encoder, &cache.label, &cache.scratch)?,
        };
        Ok(Self { extremes: file.extremes().clone(), file: Some(file), all: OnceLock::new() })
    }

    pub fn get(&self, index: usize, encoder: &Encoder) -> Result<Sequence> {
        match &self.file {
            Some(file) => file.get(index, encoder),
            None => Ok(self.all(encoder)[index].clone()),
        }
    }

    pub fn all(&self, encoder: &Encoder) -> &[Sequence] {
        let read = |index| self.get(index, encoder).expect("the file was whole a moment ago");
        self.all.get_or_init(|| (0..self.extremes.count).map(read).collect())
    }
}
