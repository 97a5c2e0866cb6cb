//! Reads examples from files in common formats, one row at a time.
//!
//! JSON Lines, JSON, CSV, TSV, Markdown tables, Parquet, Arrow, xlsx, `question||steps #### answer` lines and plain
//! text are read, alone or in a folder. [`sudoku`], [`arc`] and [`digits`] read those data sets' own formats, and
//! [`problems`] checks each row against a task.
//!
//! How a file was read is logged in one line, and whatever it held that was not used is logged as a warning.

pub mod arc;
mod archive;
#[cfg(feature = "arrow")]
mod arrow;
mod cell;
#[cfg(any(feature = "arrow", feature = "parquet"))]
mod columnar;
mod decode;
pub mod digits;
mod folder;
mod form;
mod format;
#[cfg(any(feature = "arrow", feature = "parquet", feature = "xlsx"))]
mod guard;
mod header;
mod json;
mod json_layout;
mod lines;
mod markdown;
#[doc(hidden)]
pub mod messages;
mod notes;
#[cfg(feature = "parquet")]
mod parquet;
pub mod problems;
mod python;
mod quotes;
mod reader;
mod row;
pub mod sudoku;
mod table;
#[cfg(feature = "xlsx")]
mod workbook;

use std::path::Path;

pub(crate) use cell::key;
use folder::{extension, files_in};
use format::{HEAD_BYTES, read_file};
use notes::Said;
use row::Sink;
pub use row::{MAX_NESTING, MAX_ROW_BYTES, Place, Row};
use tacit_core::{Result, require};

use crate::{DataConfig, Split, images};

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
    let said = Said::default();
    walk(path, &|file, sink| read_file(file, config, &said, sink), &mut each)
}

fn walk(path: &Path, reader: &dyn Fn(&Path, Sink<'_>) -> Result<()>, each: Sink<'_>) -> Result<()> {
    let mut count = 0u64;
    let folder = path.is_dir();
    for file in if folder { files_in(path)? } else { vec![path.to_owned()] } {
        let name = file.strip_prefix(path).unwrap_or(&file).to_string_lossy().into_owned();
        let named = Split::mentioned_in(&name);
        reader(&file, &mut |mut row| {
            count += 1;
            row.example.image_sources().for_each(|source| *source = images::resolve(source, &file));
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
