//! CSV and TSV, with any of the usual delimiters and whatever stands above the header.

use std::cell::{Cell as Counter, RefCell};
use std::collections::VecDeque;
use std::io::{self, BufRead, Read};

use csv::{ReaderBuilder, StringRecord};
use tacit_core::Result;

use super::cell::Cell;
use super::form::names;
use super::header::{self, Header, SEARCHED_ROWS};
use super::quotes::StrayQuotes;
use super::reader::Reader;
use super::row::MAX_ROW_BYTES;
use crate::DataConfig;

const DELIMITERS: [(u8, &str); 4] = [(b',', "commas"), (b'\t', "tabs"), (b';', "semicolons"), (b'|', "bars")];
/// Follows the file as a last row. An open quote swallows it, which the CSV reader would not report.
const END_MARK: &str = "\0";

pub struct Table {
    delimiter: u8,
    header: Header,
}

fn csv_reader<R: Read>(text: R, delimiter: u8, quoting: bool) -> csv::Reader<R> {
    ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).quoting(quoting).from_reader(text)
}

fn has_strays(head: &str, delimiter: u8, skips_spaces: bool) -> bool {
    let mut strays = StrayQuotes::new(delimiter, skips_spaces);
    strays.follow(head.as_bytes());
    strays.any_before(u64::MAX)
}

/// Spaces before a quote are dropped, unless that makes a quote inside a text the start of a field.
fn quotes(head: &str, delimiter: u8) -> StrayQuotes {
    StrayQuotes::new(delimiter, !has_strays(head, delimiter, true))
}

fn first_rows(head: &str, delimiter: u8) -> Vec<Vec<String>> {
    let head = quotes(head, delimiter).follow(head.as_bytes());
    let records = csv_reader(&head[..], delimiter, true).into_records().flatten().take(SEARCHED_ROWS);
    records.map(|record| record.iter().map(String::from).collect()).collect()
}

/// Whether the rows below a header are as wide as it, and its names are no sentences.
fn is_regular(header: &Header, rows: &[Vec<String>]) -> bool {
    let below = &rows[header.skipped..];
    let as_wide = below.iter().filter(|row| row.len() == header.names.len()).count();
    2 * as_wide >= below.len() && header.names.iter().all(|name| name.split_whitespace().count() <= 4)
}

impl Table {
    /// The table that starts in the `head` of a file. Unless the file `must` be one, it has to look like one.
    pub fn find(head: &str, config: &DataConfig, must: bool) -> Result<Option<Self>> {
        let readings = DELIMITERS.map(|(delimiter, _)| (delimiter, first_rows(head, delimiter)));
        if header::is_numbered(config) {
            // Prose has commas, so tabs win where every row has one.
            let tabbed = head.lines().take(SEARCHED_ROWS).all(|line| line.contains('\t') || line.is_empty());
            let readings = readings.iter().filter(|(delimiter, _)| !tabbed || *delimiter == b'\t');
            let widest = readings.min_by_key(|(_, rows)| usize::MAX - rows.first().map_or(0, Vec::len));
            let table = |(delimiter, rows): &(u8, Vec<_>)| Self {
                delimiter: *delimiter,
                header: Header::numbered(&rows[..rows.len().min(1)]),
            };
            return Ok(widest.map(table));
        }
        let must = must || names::named(config).next().is_some();
        let table = |(delimiter, rows): &(u8, Vec<_>)| {
            let header =
                Header::find(rows, config).filter(|header| must || (header.known > 1 && is_regular(header, rows)))?;
            Some(Self { delimiter: *delimiter, header })
        };
        let rank =
            |Self { header, .. }: &Self| (usize::MAX - header.known, header.skipped, usize::MAX - header.names.len());
        match readings.iter().filter_map(table).min_by_key(rank) {
            None if must => {
                let first_wide = |rows: &Vec<Vec<_>>| {
                    rows.iter().position(|row| row.len() > 1).map(|at| (at, usize::MAX - rows[at].len()))
                };
                let wide = readings.iter().map(|(_, rows)| rows).filter(|rows| first_wide(rows).is_some());
                Err(Header::missing(wide.min_by_key(|rows| first_wide(rows)).unwrap_or(&readings[0].1), config))
            }
            found => Ok(found),
        }
    }

    pub fn describe(&self) -> String {
        let delimiter = DELIMITERS.iter().find(|(delimiter, _)| *delimiter == self.delimiter);
        format!("a table separated by {}", delimiter.map_or("", |(_, name)| name))
    }

    pub fn read(&self, text: &mut dyn BufRead, head: &str, reader: &mut Reader<'_>) -> Result<()> {
        let Self { delimiter, header } = self;
        let file = reader.file.clone();
        // Programs that write tab-separated files often leave quotes as they are.
        let quoting = *delimiter != b'\t' || (header.skipped > 0 && !has_strays(head, *delimiter, false));
        let strays = RefCell::new(quotes(head, *delimiter));
        let since_row = Counter::new(0);
        let text = Followed { text, since_row: &since_row, strays: quoting.then_some(&strays), ready: VecDeque::new() };
        let ending = format!("\n{END_MARK}\n");
        let mut rows = csv_reader(text.chain(ending.as_bytes()), *delimiter, quoting);
        let mut record = StringRecord::new();
        for index in 0.. {
            let start = file.line(rows.position().line());
            let failed = |cause| if since_row.get() > MAX_ROW_BYTES { start.too_large() } else { start.error(cause) };
            rows.read_record(&mut record).map_err(failed)?;
            since_row.set(0);
            // Counted back from the row's end, since blank lines before it are skipped unseen.
            let place =
                file.line(rows.position().line().saturating_sub(1 + record.as_slice().matches('\n').count() as u64));
            let has_stray_quote = strays.borrow_mut().any_before(rows.position().byte());
            if record.is_empty() || record.as_slice() == END_MARK {
                break;
            } else if record.as_slice().contains(END_MARK) {
                return Err(
                    start.error("a quote here is never closed; close it, or write a quote inside a field twice")
                );
            } else if index >= header.skipped && has_stray_quote {
                return Err(place
                    .error("text follows a closing quote; quote the whole field, and write each quote in it twice"));
            } else if index >= header.skipped
                && record.iter().skip(header.names.len()).any(|extra| !extra.trim().is_empty())
            {
                return Err(place.error(format_args!(
                    "this row has {} fields and the header {}; quote a field that holds {:?}",
                    record.len(),
                    header.names.len(),
                    char::from(*delimiter)
                )));
            }
            let cells = record.iter().map(|text| Cell::Text(text.into())).collect();
            header.record(index, cells, place, &mut reader.notes).map_or(Ok(()), |record| reader.push(record))?;
        }
        Ok(())
    }
}

/// Text whose quotes are followed. It fails past a row's limit, so an open quote cannot take in a whole file.
struct Followed<'a> {
    text: &'a mut dyn BufRead,
    since_row: &'a Counter<usize>,
    strays: Option<&'a RefCell<StrayQuotes>>,
    ready: VecDeque<u8>,
}

impl Read for Followed<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.ready.is_empty() {
            if self.since_row.get() > MAX_ROW_BYTES {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
            let count = self.text.read(buffer)?;
            self.since_row.set(self.since_row.get() + count);
            match self.strays {
                Some(strays) if count > 0 => self.ready = strays.borrow_mut().follow(&buffer[..count]).into(),
                _ => return Ok(count),
            }
        }
        self.ready.read(buffer)
    }
}
