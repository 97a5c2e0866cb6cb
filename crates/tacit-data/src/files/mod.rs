//! Reads examples from files as people have them, one row at a time.
//!
//! JSON Lines, JSON, CSV, TSV, Parquet, `question||steps #### answer` lines and plain text are
//! read, gzipped or not, alone or in a folder. [`sudoku`], [`arc`] and [`digits`] read those data sets' own formats.

pub mod arc;
mod archive;
mod choices;
mod decode;
pub mod digits;
mod fields;
mod json;
mod lines;
mod parquet;
mod python_list;
mod quotes;
pub mod sudoku;
mod table;

use std::fmt;
use std::io::{BufRead, Read};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use tacit_core::{Error, Example, Result, require, stable_hash};

use crate::{DataConfig, Split, images};

/// The most bytes in one row.
pub const MAX_ROW_BYTES: usize = 16 << 20;
/// The most brackets that JSON may nest.
pub const MAX_NESTING: usize = 64;
/// The start of a file, from which its format is told.
const HEAD_BYTES: u64 = 1 << 16;
const EXTENSIONS: [&str; 8] = ["jsonl", "ndjson", "json", "csv", "tsv", "parquet", "txt", "text"];

/// An example and where it came from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Row {
    /// What was read.
    pub example: Example,
    /// Where it was.
    pub place: Place,
    /// The split that its `split` field, or in a folder its file's name, gives it.
    pub split: Option<Split>,
    image_key: OnceLock<u64>,
}

impl Row {
    pub(crate) fn new(example: Example, place: Place) -> Self {
        Self { example, place, split: None, image_key: OnceLock::new() }
    }

    /// A hash of its image's contents, worked out once.
    pub(crate) fn image_key(&self) -> u64 {
        *self.image_key.get_or_init(|| images::key(&self.example))
    }

    /// Equal for rows that ask the same question of the same image, or hold the same text.
    pub(crate) fn key(&self) -> u64 {
        let [prompt, text] =
            [&self.example.plain_prompt(), &self.example.text].map(|text| stable_hash(text.as_bytes()));
        let puzzle = self.example.puzzle.map_or(0, |puzzle| stable_hash(&(puzzle as u64).to_le_bytes()));
        prompt ^ text.rotate_left(1) ^ puzzle ^ self.image_key()
    }
}

/// A line or row of a file, for messages.
#[derive(Clone, Debug)]
pub struct Place {
    file: Arc<str>,
    at: Option<(&'static str, u64)>,
}

impl Place {
    pub(crate) fn of_file(path: &Path) -> Self {
        Self { file: path.display().to_string().into(), at: None }
    }

    pub(crate) fn generated() -> Self {
        Self { file: "a generated problem".into(), at: None }
    }

    pub(crate) fn line(&self, number: u64) -> Self {
        Self { at: Some(("line", number)), ..self.clone() }
    }

    fn row(&self, number: u64) -> Self {
        Self { at: Some(("row", number)), ..self.clone() }
    }

    fn error(&self, message: impl fmt::Display) -> Error {
        Error::Input(format!("{self}: {message}"))
    }

    fn too_large(&self) -> Error {
        self.error(format_args!(
            "this row is over the limit of {} MiB; split it, or close its quote or bracket",
            MAX_ROW_BYTES >> 20
        ))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.file)?;
        self.at.map_or(Ok(()), |(unit, number)| write!(f, ", {unit} {number}"))
    }
}

type Sink<'a> = &'a mut dyn FnMut(Row) -> Result<()>;

/// Every row of a file or folder.
pub fn read(path: &Path, config: &DataConfig) -> Result<Vec<Row>> {
    let mut rows = Vec::new();
    read_each(path, config, |row| {
        rows.push(row);
        Ok(())
    })?;
    Ok(rows)
}

/// Hands each row of a file or folder to `each`, and keeps none. It is an error if there is no row.
///
/// An image's path, which a file gives relative to itself, comes out absolute.
pub fn read_each(path: &Path, config: &DataConfig, mut each: impl FnMut(Row) -> Result<()>) -> Result<()> {
    walk(path, &|file, sink| read_file(file, config, sink), &mut each)
}

fn walk(path: &Path, reader: &dyn Fn(&Path, Sink<'_>) -> Result<()>, each: Sink<'_>) -> Result<()> {
    let mut count = 0u64;
    let folder = path.is_dir();
    for file in if folder { files_in(path)? } else { vec![path.to_owned()] } {
        let name = file.strip_prefix(path).unwrap_or(&file).to_string_lossy().into_owned();
        let named = Split::mentioned_in(&name);
        reader(&file, &mut |mut row| {
            count += 1;
            row.example.image = images::resolve(&row.example.image, &file);
            each(Row { split: row.split.or(named), ..row })
        })?;
    }
    require!(count > 0, "{} holds no examples; give a file with at least one row or some text", path.display());
    Ok(())
}

/// A whole file as text with `\n` line ends, in whatever encoding it was saved.
pub fn read_text(path: &Path) -> Result<String> {
    std::io::read_to_string(decode::open(path)?).map_err(|cause| Place::of_file(path).error(cause))
}

fn extension(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    name.trim_end_matches(".gz").rsplit_once('.').map_or("", |(_, extension)| extension).into()
}

fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries = std::fs::read_dir(folder).and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let mut entries = entries.map_err(|cause| Error::reading(folder, cause))?;
    let mut files = Vec::new();
    entries.sort_by_key(std::fs::DirEntry::file_name);
    for entry in entries {
        let path = entry.path();
        let name = entry.file_name().to_string_lossy().to_lowercase();
        let is_about_data =
            ["readme", "license", "licence", "dataset_info", "~$"].iter().any(|start| name.starts_with(start));
        if name.starts_with('.') || name == "__macosx" {
            continue;
        } else if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            files.extend(files_in(&path)?);
        } else if EXTENSIONS.contains(&extension(&path).as_str()) && !is_about_data {
            files.push(path);
        } else if !["png", "jpg", "jpeg", "webp"].contains(&extension(&path).as_str()) {
            log::warn!("skipped {}, which is no data file", path.display());
        }
    }
    Ok(files)
}

fn read_file(path: &Path, config: &DataConfig, sink: Sink<'_>) -> Result<()> {
    let file = Place::of_file(path);
    let extension = extension(path);
    if extension == "parquet" {
        return parquet::read(path, &file, config, sink);
    }
    let mut text = decode::open(path)?;
    let mut head = Vec::new();
    text.by_ref().take(HEAD_BYTES).read_to_end(&mut head).map_err(|cause| file.error(cause))?;
    let whole: &mut dyn BufRead = &mut head.as_slice().chain(text);
    let head = String::from_utf8_lossy(&head);
    let is_table = ["csv", "tsv"].contains(&extension.as_str());
    if head.trim().is_empty() && head.len() < HEAD_BYTES as usize {
        Ok(())
    } else if ["json", "jsonl", "ndjson"].contains(&extension.as_str()) || (!is_table && json::looks_like(&head)) {
        json::read(whole, &file, config, sink)
    } else if !is_table && lines::look_like_steps(&head) {
        lines::read_steps(whole, &file, sink)
    } else if let Some(header) = table::Header::find(&head, config, is_table).map_err(|error| error.at(&file))? {
        table::read(whole, &head, &header, &file, config, sink)
    } else {
        if head.lines().count() > 1 && head.lines().take(20).all(|line| line.trim().contains('\t')) {
            log::warn!(
                "{file} is read as running text; if it is a table, give data.prompt_column and data.answer_column as numbers"
            );
        }
        lines::read_text(whole, &file, sink)
    }
}
