//! A Markdown table: a header, a line of dashes, and rows whose cells stand between bars.

use std::io::BufRead;

use tacit_core::Result;

use super::cell::Cell;
use super::header::{Header, SEARCHED_ROWS};
use super::lines::each_line;
use super::reader::Reader;
use crate::DataConfig;
use crate::pattern::pattern;

fn is_rule(line: &str) -> bool {
    line.contains('|') && pattern!(r"^\s*\|?(\s*:?-+:?\s*(\||$))+\s*$").is_match(line)
}

fn cells(line: &str) -> Vec<String> {
    let line = line.trim().replace(r"\|", "\0");
    let line = line.strip_prefix('|').unwrap_or(&line);
    let cell = |text: &str| pattern!("<br ?/?>").replace_all(text.trim(), "\n").replace('\0', "|");
    line.strip_suffix('|').unwrap_or(line).split('|').map(cell).collect()
}

/// The header of the first table, if that is near the start and has the columns of examples.
pub fn header(head: &str, config: &DataConfig) -> Option<Header> {
    let lines: Vec<_> = head.lines().take(SEARCHED_ROWS).collect();
    let rule = lines.iter().position(|line| is_rule(line))?;
    let names = cells(lines[..rule].last()?).into_iter().map(|name| name.trim_matches(['*', '`']).into()).collect();
    let is_enough = |header: &Header| header.known > 1 || super::form::names::named(config).next().is_some();
    Header::find(&[names], config).filter(is_enough).map(|header| Header { skipped: rule, ..header })
}

pub fn read(text: &mut dyn BufRead, header: &Header, reader: &mut Reader<'_>) -> Result<()> {
    let mut indices = 0..;
    each_line(text, &reader.file.clone(), |line, place| {
        let index = indices.next().unwrap_or_default();
        if line.trim().is_empty() || is_rule(line) {
            return Ok(());
        } else if index >= header.skipped && !line.contains('|') {
            reader.notes.count("outside the table skipped", &place);
            return Ok(());
        }
        let cells = cells(line);
        if index >= header.skipped && cells.len() > header.names.len() {
            return Err(place.error(r"this row has more cells than the header; write a bar inside a cell as \|"));
        }
        let record = header.record(index, cells.into_iter().map(Cell::Text).collect(), place, &mut reader.notes);
        record.map_or(Ok(()), |record| reader.push(record))
    })
}
