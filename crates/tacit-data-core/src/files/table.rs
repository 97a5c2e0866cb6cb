//! CSV and TSV, with any of the usual delimiters and whatever stands above the header.

use std::cell::{Cell as Counter, RefCell};
use std::io::{self, BufRead, Read};

use csv::{Reader, ReaderBuilder, StringRecord};
use tacit_core::{Error, Result};

use super::fields::{self, Cell};
use super::quotes::StrayQuotes;
use super::{MAX_ROW_BYTES, Place, Sink};
use crate::DataConfig;

/// Rows that are searched for the header.
const SEARCHED_ROWS: usize = 20;
/// Follows the file as a last row. An open quote swallows it, which the CSV reader would not report.
const END_MARK: &str = "\0";

pub struct Header {
    delimiter: u8,
    names: Vec<String>,
    /// The rows up to and with the header.
    skipped: usize,
}

fn reader<R: Read>(text: R, delimiter: u8, quoting: bool) -> Reader<R> {
    ReaderBuilder::new().has_headers(false).flexible(true).delimiter(delimiter).quoting(quoting).from_reader(text)
}

impl Header {
    /// The header in the `head` of a file. Unless the file `must` be a table, that takes two known columns.
    pub fn find(head: &str, config: &DataConfig, must: bool) -> Result<Option<Self>> {
        let mut candidates = Vec::new();
        for delimiter in *b",\t;|" {
            let rows =
                reader(head.as_bytes(), delimiter, true).into_records().flatten().take(SEARCHED_ROWS).enumerate();
            candidates.extend(rows.map(|(row, names)| Self {
                delimiter,
                names: names.iter().map(String::from).collect(),
                skipped: row + 1,
            }));
        }
        let named: Vec<_> = config.named_columns().collect();
        let known = |header: &Self| fields::known(header.names.iter().map(String::as_str), config);
        let widest = |headers: &mut dyn Iterator<Item = Self>| {
            headers.min_by_key(|header| (header.skipped, usize::MAX - header.names.len()))
        };
        if !named.is_empty() && named.iter().all(|setting| setting.parse::<usize>().is_ok()) {
            // Prose has commas, so tabs win where every row has one.
            let tabbed = head.lines().take(SEARCHED_ROWS).all(|line| line.contains('\t') || line.is_empty());
            let numbered = |first: Self| Self {
                names: (1..=first.names.len()).map(|number| number.to_string()).collect(),
                skipped: 0,
                ..first
            };
            return Ok(
                widest(&mut candidates.into_iter().filter(|header| !tabbed || header.delimiter == b'\t')).map(numbered)
            );
        }
        let most = candidates.iter().map(known).max().unwrap_or(0);
        if most >= 2 || (most == 1 && (must || !named.is_empty())) {
            return Ok(widest(&mut candidates.into_iter().filter(|header| known(header) == most)));
        }
        if !must && named.is_empty() {
            return Ok(None);
        }
        candidates.retain(|header| header.names.iter().filter(|name| !name.trim().is_empty()).count() > 1);
        let names = widest(&mut candidates.into_iter())
            .map_or_else(|| head.lines().take(1).map(String::from).collect(), |header| header.names);
        Err(Error::Input(fields::unknown_columns(names.iter().map(String::as_str), config)))
    }

    /// Whether quotes enclose fields. Programs that write tab-separated files often leave quotes as they are.
    fn has_quoting(&self, head: &str) -> bool {
        let mut strays = StrayQuotes::new(self.delimiter);
        strays.follow(head.as_bytes());
        self.delimiter != b'\t' || (self.skipped > 0 && !strays.any_before(u64::MAX))
    }
}

/// Fails once more than a row's worth is read, so that an open quote cannot take in a whole file.
struct Limited<'a> {
    text: &'a mut dyn BufRead,
    since_row: &'a Counter<usize>,
    strays: Option<&'a RefCell<StrayQuotes>>,
}

impl Read for Limited<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.since_row.get() > MAX_ROW_BYTES {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        let count = self.text.read(buffer)?;
        self.since_row.set(self.since_row.get() + count);
        self.strays.inspect(|strays| strays.borrow_mut().follow(&buffer[..count]));
        Ok(count)
    }
}

pub fn read(
    text: &mut dyn BufRead,
    head: &str,
    header: &Header,
    file: &Place,
    config: &DataConfig,
    sink: Sink<'_>,
) -> Result<()> {
    let since_row = Counter::new(0);
    let ending = format!("\n{END_MARK}\n");
    let quoting = header.has_quoting(head);
    let strays = RefCell::new(StrayQuotes::new(header.delimiter));
    let text = Limited { text, since_row: &since_row, strays: quoting.then_some(&strays) };
    let mut rows = reader(text.chain(ending.as_bytes()), header.delimiter, quoting);
    let named = header.names.iter().rposition(|name| !name.trim().is_empty()).map_or(0, |last| last + 1);
    let mut has_warned = false;
    let mut record = StringRecord::new();
    for index in 0.. {
        let start = file.line(rows.position().line());
        rows.read_record(&mut record)
            .map_err(|cause| if since_row.get() > MAX_ROW_BYTES { start.too_large() } else { start.error(cause) })?;
        since_row.set(0);
        // Counted back from the row's end, since blank lines before it are skipped unseen.
        let place =
            file.line(rows.position().line().saturating_sub(1 + record.as_slice().matches('\n').count() as u64));
        let has_stray_quote = strays.borrow_mut().any_before(rows.position().byte());
        if record.is_empty() || record.as_slice() == END_MARK {
            break;
        } else if record.as_slice().contains(END_MARK) {
            return Err(start.error("a quote here is never closed; close it, or write a quote inside a field twice"));
        } else if index < header.skipped || record.iter().eq(&header.names) {
            continue;
        } else if has_stray_quote {
            return Err(
                place.error("text follows a closing quote; quote the whole field, and write each quote in it twice")
            );
        } else if record.iter().skip(header.names.len()).any(|extra| !extra.trim().is_empty()) {
            let found = record.len();
            let expected = header.names.len();
            let delimiter = char::from(header.delimiter);
            return Err(place.error(format_args!(
                "this row has {found} fields and the header {expected}; quote a field that holds {delimiter:?}"
            )));
        } else if !has_warned && record.iter().skip(named).any(|extra| !extra.trim().is_empty()) {
            log::warn!("{place}: a last column without a name holds text, which is left out here and in later rows");
            has_warned = true;
        }
        let cells: Vec<_> = (header.names.iter().enumerate())
            .map(|(column, name)| (name.as_str(), Cell::Text(record.get(column).unwrap_or(""))))
            .collect();
        fields::row(&cells, &place, config)?.map_or(Ok(()), &mut *sink)?;
    }
    Ok(())
}
