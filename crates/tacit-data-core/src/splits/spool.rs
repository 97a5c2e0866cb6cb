//! A training split that stays on disk, as the JSON Lines that a run stores.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use rayon::prelude::*;
use tacit_core::storage::Summed;
use tacit_core::{Error, Example, Result};

use super::line::{self, Entry, Originals};
use crate::files::{Place, Row};
use crate::images;
use crate::scratch::{Scratch, SharedFile};

/// The bytes and the rows that are worked on at once.
const PIECE: [usize; 2] = [1 << 20, 4096];

#[derive(Debug)]
pub struct Spool {
    pub(super) file: SharedFile,
    /// The file, or for one without a name its folder.
    pub(super) path: PathBuf,
    pub rows: u64,
    pub checksum: String,
    /// `None` for a run's stored split.
    pub(super) source: Option<Source>,
    pub(super) all: OnceLock<Vec<Row>>,
}

/// What is known of rows that were just read from a user's files.
#[derive(Debug)]
pub struct Source {
    /// An [`Entry`] for each row.
    pub entries: SharedFile,
    pub origins: Vec<Place>,
    pub originals: Originals,
    pub sample: Vec<Row>,
}

impl Spool {
    pub fn open(path: &Path) -> Result<Self> {
        let open = || {
            let file = SharedFile::new(File::open(path)?);
            let mut lines = BufReader::with_capacity(PIECE[0], file.from(0));
            let mut sum = Summed::new(io::sink());
            let mut rows = 0;
            let mut last = b'\n';
            while let bytes @ [.., end] = lines.fill_buf()? {
                sum.write_all(bytes)?;
                // In short runs, so that the count is vectorised.
                rows += bytes
                    .chunks(255)
                    .map(|run| u64::from(run.iter().map(|&byte| u8::from(byte == b'\n')).sum::<u8>()))
                    .sum::<u64>();
                last = *end;
                let count = bytes.len();
                lines.consume(count);
            }
            let rows = rows + u64::from(last != b'\n');
            Ok(Self { file, path: path.into(), rows, checksum: sum.checksum(), source: None, all: OnceLock::new() })
        };
        open().map_err(|cause: io::Error| Error::reading(path, cause))
    }

    /// Does `work` on every row and its bytes in the file, in parallel, and gives the results to `take` in order.
    pub fn map<T: Send>(
        &self,
        (scratch, task): (&Scratch, &'static str),
        work: impl Fn(Row, Range<u64>) -> Result<T> + Sync,
        mut take: impl FnMut(Vec<T>) -> Result<()>,
    ) -> Result<()> {
        let failed = |cause| Error::reading(&self.path, cause);
        let mut lines = BufReader::with_capacity(PIECE[0], self.file.from(0));
        let mut source = self.source.as_ref().map(|source| (BufReader::new(source.entries.from(0)), &source.origins));
        let file = Place::of_file(&self.path);
        let mut text = Vec::new();
        let mut start = 0;
        let mut done = 0;
        while done < self.rows {
            scratch.show(task, done, Some(self.rows))?;
            let mut piece = Vec::new();
            while done < self.rows && text.len() < PIECE[0] && piece.len() < PIECE[1] {
                let length = lines.read_until(b'\n', &mut text).map_err(failed)?;
                done += 1;
                let place = match &mut source {
                    Some((entries, origins)) => Entry::read(entries).map_err(failed)?.place(origins),
                    None => file.line(done),
                };
                piece.push((text.len() - length..text.len(), place));
            }
            let of_line = |(line, place): (Range<usize>, Place)| {
                let bytes = start + line.start as u64..start + line.end as u64;
                work(Row::new(self.parse(&text[line], &place)?, place), bytes)
            };
            // Collected twice, so that the first bad row is the one that is named.
            take(piece.into_par_iter().map(of_line).collect::<Vec<_>>().into_iter().collect::<Result<_>>()?)?;
            start += text.len() as u64;
            text.clear();
        }
        scratch.show(task, done, Some(done))
    }

    /// The example in these bytes of the file.
    pub fn example(&self, bytes: Range<u64>) -> Result<Example> {
        let mut line = Vec::new();
        let read = self.file.from(bytes.start).take(bytes.end - bytes.start).read_to_end(&mut line);
        read.map_err(|cause| Error::reading(&self.path, cause))?;
        self.parse(&line, &Place::of_file(&self.path))
    }

    fn parse(&self, line: &[u8], place: &Place) -> Result<Example> {
        let mut example = line::parse(line, place)?;
        for source in example.image_sources() {
            let original = self.source.as_ref().and_then(|own| own.originals.get(source));
            *source = original.cloned().unwrap_or_else(|| images::resolve(source, &self.path));
        }
        Ok(example)
    }

    /// Every row, read into memory at the first call.
    pub fn all(&self) -> &[Row] {
        if let Some(all) = self.all.get() {
            return all;
        }
        let mut all = Vec::new();
        let take = |rows| {
            all.extend::<Vec<_>>(rows);
            Ok(())
        };
        self.map((&Scratch::default(), "reading"), |row, _| Ok(row), take)
            .expect("the rows were readable a moment ago");
        self.all.get_or_init(|| all)
    }

    pub fn sample(&self) -> &[Row] {
        self.source.as_ref().map_or_else(|| self.all(), |source| &source.sample)
    }

    /// The image files that its lines name.
    pub fn originals(&self) -> Result<Originals> {
        if let Some(source) = &self.source {
            return Ok(source.originals.clone());
        }
        let mut originals = Originals::new();
        let take = |copies: Vec<Vec<_>>| {
            originals.extend(copies.into_iter().flatten());
            Ok(())
        };
        self.map((&Scratch::default(), "reading"), |row, _| Ok(line::line_of(&row).1), take).map(|()| originals)
    }

    pub fn copy_to(&self, target: &mut File) -> io::Result<()> {
        self.file.copy_to(target)
    }
}
