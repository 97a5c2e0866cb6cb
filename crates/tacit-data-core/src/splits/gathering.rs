//! Takes in a training split's rows, and moves them to disk once they are too many for memory.

use std::collections::HashSet;
use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::sync::OnceLock;

use rayon::prelude::*;
use tacit_core::storage::Summed;
use tacit_core::{Example, Result, Streams, stable_hash};

use super::FEW_TEXTS;
use super::line::{self, Entry, Originals};
use super::spool::{Source, Spool};
use crate::files::{Place, Row};
use crate::scratch::{Scratch, SharedFile};

/// What a row takes beside its text, and what an image's features take, roughly.
const ROW_BYTES: usize = 600;
const IMAGE_BYTES: usize = 64_000;
/// The rows that wait to be written, and the least that a sample holds, in bytes.
const PIECE_BYTES: usize = 4 << 20;
/// The most rows that join the sample for being the first of their kind.
const MOST_KINDS: usize = 4096;

/// Equal for examples that have the same parts and class.
fn kind(example: &Example) -> u64 {
    let has = [example.has_image(), example.is_text(), example.answer.is_empty(), example.tool_calls.is_empty()];
    stable_hash(example.class.as_bytes())
        ^ has.iter().fold(example.steps.len().min(2) as u64, |kind, &has| 2 * kind + u64::from(has))
}

fn bytes_of(example: &Example) -> usize {
    let texts = [&example.prompt, &example.answer, &example.text, &example.image]
        .into_iter()
        .chain(&example.steps)
        .chain(&example.more_images);
    let turns = example.history.iter().map(|turn| &turn.content);
    ROW_BYTES + texts.chain(turns).map(String::len).sum::<usize>() + example.image_count() * IMAGE_BYTES
}

pub struct Gathering<'a> {
    /// `None` keeps every row in memory.
    scratch: Option<&'a Scratch>,
    most_bytes: usize,
    held: Vec<Row>,
    held_bytes: usize,
    disk: Option<OnDisk>,
}

/// The rows so far, before any are held out.
pub struct OnDisk {
    scratch: Scratch,
    lines: File,
    entries: File,
    origins: Vec<Place>,
    originals: Originals,
    rows: u64,
    bytes: usize,
    sample_bytes: usize,
}

pub enum Gathered {
    InMemory(Vec<Row>),
    OnDisk(OnDisk),
}

impl<'a> Gathering<'a> {
    pub fn new(scratch: Option<&'a Scratch>, memory_mb: f64) -> Self {
        Self { scratch, most_bytes: (1e6 * memory_mb) as usize, held: Vec::new(), held_bytes: 0, disk: None }
    }

    pub fn is_empty(&self) -> bool {
        self.held.is_empty() && self.disk.is_none()
    }

    pub fn push(&mut self, row: Row) -> Result<()> {
        self.held_bytes += bytes_of(&row.example);
        self.held.push(row);
        let is_full = match self.disk {
            Some(_) => self.held_bytes > PIECE_BYTES,
            None => self.held_bytes > self.most_bytes && self.held.len() >= FEW_TEXTS,
        };
        let Some(scratch) = self.scratch.filter(|_| is_full) else { return Ok(()) };
        let disk = match &mut self.disk {
            Some(disk) => disk,
            none => none.insert(OnDisk::new(scratch, PIECE_BYTES.max(self.most_bytes / 3))?),
        };
        disk.append(std::mem::take(&mut self.held), std::mem::take(&mut self.held_bytes))
    }

    pub fn finish(self) -> Result<Gathered> {
        let Some(mut disk) = self.disk else { return Ok(Gathered::InMemory(self.held)) };
        disk.append(self.held, self.held_bytes)?;
        disk.scratch.show("reading", disk.rows, Some(disk.rows))?;
        Ok(Gathered::OnDisk(disk))
    }
}

impl OnDisk {
    fn new(scratch: &Scratch, sample_bytes: usize) -> Result<Self> {
        let (lines, entries) = (scratch.file()?, scratch.file()?);
        let scratch = scratch.clone();
        Ok(Self {
            scratch,
            lines,
            entries,
            origins: Vec::new(),
            originals: Originals::new(),
            rows: 0,
            bytes: 0,
            sample_bytes,
        })
    }

    fn append(&mut self, rows: Vec<Row>, bytes: usize) -> Result<()> {
        self.rows += rows.len() as u64;
        self.bytes += bytes;
        let described = |row: Row| (line::line_of(&row), row.key(), kind(&row.example), row.place);
        let mut lines = Vec::new();
        let mut entries = Vec::new();
        for ((line, copy), key, kind, place) in rows.into_par_iter().map(described).collect::<Vec<_>>() {
            if self.origins.last().is_none_or(|origin| origin.numbered(place.number()) != place) {
                self.origins.push(place.clone());
            }
            self.originals.extend(copy);
            lines.extend_from_slice(line.as_bytes());
            let entry = Entry { key, kind, origin: self.origins.len() as u64 - 1, number: place.number() };
            entry.write(&mut entries).expect("memory takes any write");
        }
        let written = self.lines.write_all(&lines).and_then(|()| self.entries.write_all(&entries));
        written.map_err(|cause| self.scratch.failed(cause))?;
        self.scratch.show("reading", self.rows, None)
    }

    /// Each row's [`Row::key`].
    pub fn keys(&self) -> Result<Vec<u64>> {
        let read = || {
            let file = SharedFile::new(self.entries.try_clone()?);
            let mut entries = BufReader::with_capacity(1 << 16, file.from(0));
            let mut keys = Vec::with_capacity(self.rows as usize);
            (0..self.rows).try_for_each(|_| Entry::read(&mut entries).map(|entry| keys.push(entry.key))).map(|()| keys)
        };
        read().map_err(|cause| self.scratch.failed(cause))
    }

    /// The rows whose key `is_held_out`, each with that key, and the rest as a spool.
    pub fn split(self, is_held_out: impl Fn(u64) -> bool) -> Result<(Vec<(u64, Row)>, Spool)> {
        let Self { scratch, origins, originals, .. } = self;
        let failed = |cause| scratch.failed(cause);
        let [all_lines, all_entries] = [self.lines, self.entries].map(SharedFile::new);
        let [mut all_lines, mut all_entries] =
            [&all_lines, &all_entries].map(|file| BufReader::with_capacity(1 << 20, file.from(0)));
        let (file, entries) = (scratch.file()?, scratch.file()?);
        let mut kept_lines = Summed::new(BufWriter::with_capacity(1 << 20, &file));
        let mut kept_entries = BufWriter::with_capacity(1 << 16, &entries);
        let (mut held_out, mut sample, mut kinds, mut line) = (Vec::new(), Vec::new(), HashSet::new(), Vec::new());
        let one_in = self.bytes.div_ceil(self.sample_bytes) as u64;
        let draws = Streams::new(0).named("sample");
        for index in 0..self.rows {
            line.clear();
            let entry =
                all_lines.read_until(b'\n', &mut line).and_then(|_| Entry::read(&mut all_entries)).map_err(failed)?;
            let row = || {
                let place = entry.place(&origins);
                let mut example = line::parse(&line, &place)?;
                for source in example.image_sources() {
                    originals.get(source).into_iter().for_each(|original| source.clone_from(original));
                }
                Result::Ok(Row::new(example, place))
            };
            if is_held_out(entry.key) {
                held_out.push((entry.key, row()?));
                continue;
            }
            if (kinds.len() < MOST_KINDS && kinds.insert(entry.kind)) || draws.at(index).key().is_multiple_of(one_in) {
                sample.push(row()?);
            }
            kept_lines.write_all(&line).and_then(|()| entry.write(&mut kept_entries)).map_err(failed)?;
        }
        kept_lines.flush().and_then(|()| kept_entries.flush()).map_err(failed)?;
        let checksum = kept_lines.checksum();
        drop((kept_lines, kept_entries));
        let rows = self.rows - held_out.len() as u64;
        let source = Some(Source { entries: SharedFile::new(entries), origins, originals, sample });
        let path = scratch.folder.clone();
        Ok((held_out, Spool { file: SharedFile::new(file), path, rows, checksum, source, all: OnceLock::new() }))
    }
}
