//! Tells a file's format by its name and its first bytes, and hands it to that format's reader.

use std::io::{BufRead, Read};
use std::path::Path;

use tacit_core::Result;

use super::folder::extension;
use super::notes::Said;
use super::reader::Reader;
use super::row::{Place, Sink};
use super::table::Table;
use super::{decode, json, lines, markdown};
use crate::{DataConfig, TextFormat};

/// The start of a file, from which its format is told.
pub const HEAD_BYTES: u64 = 1 << 16;

pub fn read_file(path: &Path, config: &DataConfig, said: &Said, sink: Sink<'_>) -> Result<()> {
    let mut reader = Reader::new(Place::of_file(path), config, said, sink);
    let outcome = match extension(path).as_str() {
        binary @ ("parquet" | "arrow" | "xlsx" | "xlsm") => read_binary(path, binary, &mut reader),
        other => read_text(path, other, &mut reader),
    };
    reader.finish(outcome)
}

fn read_binary(path: &Path, extension: &str, reader: &mut Reader<'_>) -> Result<()> {
    let (format, feature) = match extension {
        "parquet" => ("Parquet", "parquet"),
        "arrow" => ("Arrow", "arrow"),
        _ => ("a workbook", "xlsx"),
    };
    reader.format = format.into();
    match (feature, path) {
        #[cfg(feature = "parquet")]
        ("parquet", path) => super::parquet::read(path, reader),
        #[cfg(feature = "arrow")]
        ("arrow", path) => super::arrow::read(path, reader),
        #[cfg(feature = "xlsx")]
        ("xlsx", path) => super::workbook::read(path, reader),
        _ => Err(reader
            .file
            .error(format_args!("this build cannot read {format}; turn on the cargo feature `{feature}`"))),
    }
}

fn read_text(path: &Path, extension: &str, reader: &mut Reader<'_>) -> Result<()> {
    let file = reader.file.clone();
    let config = reader.config;
    let mut text = decode::open(path)?;
    let mut head = Vec::new();
    text.by_ref().take(HEAD_BYTES).read_to_end(&mut head).map_err(|cause| file.error(cause))?;
    let whole: &mut dyn BufRead = &mut head.as_slice().chain(text);
    let head = String::from_utf8_lossy(&head);
    let is_table = config.format == TextFormat::Table || ["csv", "tsv"].contains(&extension);
    let has_lines = ["jsonl", "ndjson"].contains(&extension);
    let is_json = config.format == TextFormat::Auto
        && (has_lines || extension == "json" || (!is_table && json::looks_like(&head)));
    if head.trim().is_empty() && head.len() < HEAD_BYTES as usize {
        Ok(())
    } else if config.format == TextFormat::Text {
        reader.format = "plain text".into();
        lines::read_text(whole, &file, &mut |row| reader.push_row(row))
    } else if is_json {
        reader.format = "JSON".into();
        json::read(whole, has_lines, reader)
    } else if !is_table && lines::look_like_steps(&head) {
        reader.format = "lines of question||steps #### answer".into();
        lines::read_steps(whole, &file, &mut |row| reader.push_row(row))
    } else if let Some(header) = markdown::header(&head, config) {
        reader.format = "a Markdown table".into();
        markdown::read(whole, &header, reader)
    } else if let Some(table) = Table::find(&head, config, is_table).map_err(|error| error.at(&file))? {
        reader.format = table.describe();
        table.read(whole, &head, reader)
    } else {
        if head.lines().count() > 1 && head.lines().take(20).all(|line| line.trim().contains('\t')) {
            log::warn!(
                "{file} is read as plain text; if it is a table, give data.prompt_column and data.answer_column as numbers"
            );
        }
        reader.format = "plain text".into();
        lines::read_text(whole, &file, &mut |row| reader.push_row(row))
    }
}
