//! JSON Lines, an array of objects, or objects one after another, without holding the file.

use std::io::BufRead;

use tacit_core::Result;

use super::cell::{Record, fields_of};
use super::json_layout::unpack;
use super::reader::Reader;
use super::row::{MAX_NESTING, MAX_ROW_BYTES, Place};

/// The most bytes in a file that is one object, which is held whole.
const MAX_OBJECT_BYTES: usize = 256 << 20;

/// Whether text starts with an object that has a quoted key, alone or in an array.
pub fn looks_like(head: &str) -> bool {
    let object = head.trim_start().trim_start_matches('[').trim_start();
    object.strip_prefix('{').is_some_and(|rest| rest.trim_start().starts_with('"'))
}

/// `has_lines` says that the file's name promises one row on each line.
pub fn read(text: &mut dyn BufRead, has_lines: bool, reader: &mut Reader<'_>) -> Result<()> {
    let file = reader.file.clone();
    let mut scanner = Scanner { line: 1, ..Scanner::default() };
    let mut is_first = true;
    // The first object waits until it is known whether another follows.
    let mut waiting = None;
    loop {
        let chunk = text.fill_buf().map_err(|cause| file.error(cause))?;
        if chunk.is_empty() {
            break;
        }
        for &byte in chunk {
            if byte == b'{' {
                waiting.take().map_or(Ok(()), |record| unpack(record, false, reader))?;
            }
            if scanner.push(byte).map_err(|problem| file.line(scanner.start).error(problem))? {
                let record = parse(&scanner.row, file.line(scanner.start))?;
                if std::mem::take(&mut is_first) && !scanner.in_array {
                    waiting = Some(record);
                } else {
                    unpack(record, false, reader)?;
                }
                scanner.row.clear();
            }
        }
        let may_be_whole = is_first && !has_lines && !scanner.in_array;
        if may_be_whole && scanner.row.len() > MAX_OBJECT_BYTES {
            let limit = MAX_OBJECT_BYTES >> 20;
            return Err(file.error(format_args!("this object is over the limit of {limit} MiB; save it as JSON Lines")));
        } else if !may_be_whole && scanner.row.len() > MAX_ROW_BYTES {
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
        _ => waiting.map_or(Ok(()), |record| unpack(record, true, reader)),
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
            b'N' | b'y' => self.replace_python_number(),
            _ => {}
        }
        if self.depth > MAX_NESTING {
            return Err(format!("this row nests more than {MAX_NESTING} brackets; flatten it"));
        }
        Ok(self.depth == 0)
    }

    /// Python writes these, though JSON has none of them. `NaN` is how a data frame marks a missing value.
    fn replace_python_number(&mut self) {
        let spellings = [("NaN", "null"), ("-Infinity", r#""-Infinity""#), ("Infinity", r#""Infinity""#)];
        if let Some((python, json)) = spellings.iter().find(|(python, _)| self.row.ends_with(python.as_bytes())) {
            self.row.splice(self.row.len() - python.len().., json.bytes());
        }
    }
}

fn parse(json: &[u8], place: Place) -> Result<Record> {
    let fields = fields_of(json).map_err(|cause| {
        let cause = cause.to_string();
        place.error(format_args!(
            "this row is not valid JSON ({}); correct or remove it",
            cause.split(" at line").next().unwrap_or_default()
        ))
    })?;
    Ok(Record::new(fields, place))
}
