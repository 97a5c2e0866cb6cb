//! Reads examples from files in common formats, one row at a time.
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
#[cfg(feature = "parquet")]
mod parquet;
mod python_list;
mod quotes;
mod row;
pub mod sudoku;
mod table;

use std::io::{BufRead, Read};
use std::path::{Path, PathBuf};

use row::Sink;
pub use row::{MAX_NESTING, MAX_ROW_BYTES, Place, Row};
use tacit_core::{Error, Result, require};

use crate::{DataConfig, Split, images};

/// The start of a file, from which its format is told.
const HEAD_BYTES: u64 = 1 << 16;
const EXTENSIONS: [&str; 8] = ["jsonl", "ndjson", "json", "csv", "tsv", "parquet", "txt", "text"];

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
        #[cfg(feature = "parquet")]
        return parquet::read(path, &file, config, sink);
        #[cfg(not(feature = "parquet"))]
        return Err(file.error("this build cannot read Parquet; turn on the cargo feature `parquet`"));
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
                "{file} is read as plain text; if it is a table, give data.prompt_column and data.answer_column as numbers"
            );
        }
        lines::read_text(whole, &file, sink)
    }
}
