//! JSON Lines, an array of objects, or objects one after another, without holding the file.

use std::io::BufRead;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use tacit_core::Result;

use super::fields::{self, Cell};
use super::{MAX_NESTING, MAX_ROW_BYTES, Place, Sink};
use crate::DataConfig;

/// Whether text starts with an object that has a quoted key, alone or in an array.
pub fn looks_like(head: &str) -> bool {
    let object = head.trim_start().trim_start_matches('[').trim_start();
    object.strip_prefix('{').is_some_and(|rest| rest.trim_start().starts_with('"'))
}

pub fn read(text: &mut dyn BufRead, file: &Place, config: &DataConfig, sink: Sink<'_>) -> Result<()> {
    let mut scanner = Scanner { line: 1, ..Scanner::default() };
    loop {
        let chunk = text.fill_buf().map_err(|cause| file.error(cause))?;
        if chunk.is_empty() {
            break;
        }
        for &byte in chunk {
            if scanner.push(byte).map_err(|problem| file.line(scanner.start).error(problem))? {
                read_object(&scanner.row, &file.line(scanner.start), config, sink)?;
                scanner.row.clear();
            }
        }
        if scanner.row.len() > MAX_ROW_BYTES {
            return Err(file.line(scanner.start).too_large());
        }
        let count = chunk.len();
        text.consume(count);
    }
    match scanner {
        Scanner { depth: 1.., start, .. } => {
            Err(file.line(start).error("this row is never closed; add its } or remove it"))
        }
        Scanner { in_array: true, line, .. } => {
            Err(file.line(line).error("the array is never closed; the file may be cut short"))
        }
        _ => Ok(()),
    }
}

/// Finds where each object starts and ends. `serde_json` judges what is inside.
#[derive(Default)]
struct Scanner {
    row: Vec<u8>,
    line: u64,
    start: u64,
    depth: usize,
    in_array: bool,
    in_string: bool,
    escaped: bool,
}

impl Scanner {
    /// Takes a byte, and says whether it completed a row.
    #[inline]
    fn push(&mut self, byte: u8) -> Result<bool, String> {
        self.line += u64::from(byte == b'\n');
        if self.in_string {
            self.row.push(byte);
            self.in_string = self.escaped || byte != b'"';
            self.escaped = !self.escaped && byte == b'\\';
            return if byte == b'\n' {
                Err("a string is not closed on its line; add the \" or write the break as \\n".into())
            } else {
                Ok(false)
            };
        }
        if self.depth == 0 {
            self.start = self.line;
            match byte {
                b'{' => {}
                b'[' if !self.in_array => self.in_array = true,
                b']' if self.in_array => self.in_array = false,
                // The last three are a byte-order mark, which joining two files leaves in the middle.
                b' ' | b'\t' | b'\n' | b',' | 0xef | 0xbb | 0xbf => {}
                _ => return Err(r#"this is no JSON object; write a row as {"prompt": "...", "answer": "..."}"#.into()),
            }
            if byte != b'{' {
                return Ok(false);
            }
        }
        self.row.push(byte);
        match byte {
            b'"' => self.in_string = true,
            b'{' | b'[' => self.depth += 1,
            b'}' | b']' => self.depth -= 1,
            _ => {}
        }
        if self.depth > MAX_NESTING {
            return Err(format!("this row nests more than {MAX_NESTING} brackets; flatten it"));
        }
        Ok(self.depth == 0)
    }
}

/// An object's fields in order, repeats included, each still as JSON text so that no digit is lost.
struct Object<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Object<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Object(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Object<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(field) = map.next_entry()? {
            self.0.push(field);
        }
        Ok(self)
    }
}

pub fn read_object(json: &[u8], place: &Place, config: &DataConfig, sink: Sink<'_>) -> Result<()> {
    let Object(object) = serde_json::from_slice(json).map_err(|cause| {
        let cause = cause.to_string();
        place.error(format_args!(
            "this row is not valid JSON ({}); correct or remove it",
            cause.split(" at line").next().unwrap_or_default()
        ))
    })?;
    let cells: Vec<_> = object.iter().map(|(name, value)| (name.as_str(), Cell::Json(value))).collect();
    // An object such as {"data": [...]} only wraps the rows.
    let mut lists = object.iter().filter(|(_, value)| value.get().starts_with('[') && looks_like(value.get()));
    if let (0, Some((_, rows)), None) =
        (fields::known(cells.iter().map(|cell| cell.0), config), lists.next(), lists.next())
    {
        let rows: Vec<&RawValue> = serde_json::from_str(rows.get()).map_err(|cause| place.error(cause))?;
        return rows
            .iter()
            .zip(1..)
            .try_for_each(|(row, number)| read_object(row.get().as_bytes(), &place.row(number), config, sink));
    }
    fields::row(&cells, place, config)?.map_or(Ok(()), sink)
}
