//! The sequences of a large training split, in a mapped file.
//!
//! It holds each sequence's record, each record's start as a u64, a [`Summary`] in JSON, that text's length as a u64,
//! and the checksum of all before. It can always be made again from the split.

mod record;

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use record::Origin;
use serde::{Deserialize, Serialize};
use tacit_core::storage::{self, MappedFile, Summed};
use tacit_core::{Error, Result, Sequence};

use crate::encoder::Encoder;
use crate::extremes::Extremes;
use crate::scratch::{Scratch, SharedFile};
use crate::splits::Spool;
use crate::tally::Tally;

const FORMAT: u64 = 1;

#[derive(Serialize, Deserialize)]
struct Summary {
    format: u64,
    /// Stands for the rows, and for all that decides their tokens.
    label: String,
    /// Where the records end and their starts begin.
    index: usize,
    extremes: Extremes,
}

pub struct TokenFile {
    file: SharedFile,
    /// `None` for one that was just made, and has no name.
    path: Option<PathBuf>,
    bytes: MappedFile,
    summary: Summary,
    spool: Arc<Spool>,
}

impl TokenFile {
    /// Encodes every row of `spool`.
    pub fn make(spool: &Arc<Spool>, encoder: &Encoder, label: &str, scratch: &Scratch) -> Result<Self> {
        let failed = |cause| scratch.failed(cause);
        let file = scratch.file()?;
        let mut writer = Summed::new(BufWriter::with_capacity(1 << 20, &file));
        let mut starts = Vec::with_capacity(spool.rows as usize);
        let (mut tally, mut extremes, mut index) = (Tally::default(), Extremes::default(), 0);
        let write = |rows: Vec<(_, (Vec<_>, Tally))>| {
            let (mut origins, mut sequences) = (Vec::new(), Vec::new());
            for (row, (own, counted)) in rows {
                tally.add(counted);
                for (answer, sequence) in own {
                    origins.push(Origin { row: std::ops::Range::clone(&row), answer });
                    sequences.push(sequence);
                }
            }
            let mut bytes = Vec::new();
            for (sequence, origin) in encoder.with_features(sequences)?.iter().zip(&origins) {
                starts.push(((index + bytes.len()) as u64).to_le_bytes());
                extremes.add(sequence);
                record::write(&mut bytes, sequence, origin);
            }
            index += bytes.len();
            writer.write_all(&bytes).map_err(failed)
        };
        spool.map((scratch, "tokenising"), |row, bytes| Ok((bytes, encoder.fitting(&row, true)?)), write)?;
        encoder.report(tally, "training split")?;

        let summary = Summary { format: FORMAT, label: format!("{} {label}", spool.checksum), index, extremes };
        let text = serde_json::to_vec(&summary).expect("a summary is plain data");
        let ending = [starts.as_flattened(), &text, &(text.len() as u64).to_le_bytes()];
        ending.iter().try_for_each(|bytes| writer.write_all(bytes)).map_err(failed)?;
        let checksum = writer.checksum();
        writer.write_all(checksum.as_bytes()).and_then(|()| writer.flush()).map_err(failed)?;
        drop(writer);
        let bytes = MappedFile::new(&file).map_err(failed)?;
        Ok(Self { file: SharedFile::new(file), path: None, bytes, summary, spool: spool.clone() })
    }

    /// The file at `path`, if it is whole and was made from these rows with this `label`.
    pub fn open(path: &Path, spool: &Arc<Spool>, label: &str) -> Option<Self> {
        let file = File::open(path).ok()?;
        let bytes = MappedFile::new(&file).ok()?;
        let (summed, checksum) = bytes.split_at(bytes.len().checked_sub(storage::checksum(&[]).len())?);
        let (rest, length) = summed.split_last_chunk()?;
        let (rest, text) = rest.split_at(rest.len().checked_sub(u64::from_le_bytes(*length).try_into().ok()?)?);
        let summary: Summary = serde_json::from_slice(text).ok()?;
        let is_wanted = summary.format == FORMAT
            && summary.label == format!("{} {label}", spool.checksum)
            && rest.len().checked_sub(summary.index) == summary.extremes.count.checked_mul(8);
        // Through the file and not the map, so that the process does not grow by its size.
        let is_whole =
            is_wanted && storage::checksum_of((&file).take(summed.len() as u64)).ok()?.as_bytes() == checksum;
        is_whole.then(|| Self {
            file: SharedFile::new(file),
            path: Some(path.into()),
            bytes: bytes.clone(),
            summary,
            spool: spool.clone(),
        })
    }

    /// Gives it the name `path`. Where it has a name already, the two share their space if they can. Says whether
    /// that name is new to it.
    pub fn save(&self, path: &Path) -> Result<bool> {
        match &self.path {
            Some(own) if own == path => Ok(false),
            Some(own) if fs::hard_link(own, path).is_ok() => Ok(true),
            _ => storage::replace(path, |file| self.file.copy_to(file)).map(|()| true),
        }
    }

    pub fn extremes(&self) -> &Extremes {
        &self.summary.extremes
    }

    pub fn get(&self, index: usize, encoder: &Encoder) -> Result<Sequence> {
        let found = || {
            let start = self.bytes.get(self.summary.index..)?.as_chunks().0.get(index)?;
            record::read(self.bytes.get(usize::try_from(u64::from_le_bytes(*start)).ok()?..self.summary.index)?)
        };
        let damaged = || {
            Error::reading(
                self.path.as_deref().unwrap_or(Path::new("the tokens")),
                io::Error::other("it is damaged; delete it"),
            )
        };
        let (mut sequence, origin) = found().ok_or_else(damaged)?;
        if !origin.row.is_empty() {
            let whole = self.spool.example(origin.row)?;
            let earlier = encoder.earlier_answers(&whole).nth(origin.answer);
            let example = earlier.map_or(whole, |(_, earlier)| earlier);
            sequence.prompt.puzzle = example.puzzle;
            sequence.prompt.class = example.class.clone();
            sequence.source = Some(Arc::new(example));
        }
        Ok(sequence)
    }
}
