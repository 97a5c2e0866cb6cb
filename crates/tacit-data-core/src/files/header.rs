//! Finds a table's header below whatever titles stand above it.

use tacit_core::Error;

use super::cell::{Cell, Field, Record};
use super::form::names::{self, known, unknown_columns};
use super::notes::Notes;
use super::row::Place;
use crate::DataConfig;

/// Rows that are searched for the header.
pub const SEARCHED_ROWS: usize = 20;

pub struct Header {
    pub names: Vec<String>,
    /// The rows up to and with the header. A table whose columns go by number has none.
    pub skipped: usize,
    /// How many of its names are usual ones, or are in the settings.
    pub known: usize,
}

fn filled(row: &[String]) -> usize {
    row.iter().filter(|cell| !cell.trim().is_empty()).count()
}

/// Whether the settings name columns by their numbers.
pub fn is_numbered(config: &DataConfig) -> bool {
    let mut named = names::named(config).peekable();
    named.peek().is_some() && named.all(|(_, name)| name.parse::<usize>().is_ok())
}

impl Header {
    pub fn numbered(rows: &[Vec<String>]) -> Self {
        let width = rows.iter().map(Vec::len).max().unwrap_or(0);
        Self { names: (1..=width).map(|number| number.to_string()).collect(), skipped: 0, known: 0 }
    }

    /// The first of the rows with the most known names.
    ///
    /// One known name is a cell of the data if it stands below rows that are as full as its own.
    pub fn find(rows: &[Vec<String>], config: &DataConfig) -> Option<Self> {
        let candidate = |(index, row): (usize, &Vec<String>)| {
            let known = known(row.iter().map(String::as_str), config);
            let peers = rows[..index].iter().filter(|above| filled(above) >= filled(row) && !is_hint(above)).count();
            let is_data = known == 1 && peers > usize::from(filled(row) == 1);
            (known > 0 && !is_data).then(|| Self { names: row.clone(), skipped: index + 1, known })
        };
        rows.iter().enumerate().filter_map(candidate).min_by_key(|header| usize::MAX - header.known)
    }

    /// The error for rows among which no header was found.
    pub fn missing(rows: &[Vec<String>], config: &DataConfig) -> Error {
        let first = rows.iter().find(|row| filled(row) > 1).or(rows.first());
        let setting = names::named(config).next().map(|(_, name)| name);
        Error::Input(unknown_columns(first.into_iter().flatten().map(String::as_str), setting))
    }

    /// Row number `index` of the table, from 0, unless it is the header or a title.
    pub fn record(&self, index: usize, cells: Vec<Cell>, place: Place, notes: &mut Notes) -> Option<Record> {
        let texts = || cells.iter().map(|cell| cell.source().trim());
        if index + 1 < self.skipped
            && !cells.iter().all(Cell::is_blank)
            && !texts().any(|text| text.starts_with("sep="))
        {
            notes.count("above the header skipped", &place);
        }
        let is_header = self.skipped > 0 && texts().eq(self.names.iter().map(|name| name.trim()));
        if index < self.skipped || is_header {
            return None;
        }
        let width = cells.len().max(self.names.len());
        let field = |(column, cell): (usize, Cell)| match self.names.get(column).filter(|name| !name.trim().is_empty())
        {
            Some(name) => Field::new(name, cell),
            None => Field::new(&format!("column {}", column + 1), cell),
        };
        let cells = cells.into_iter().chain(std::iter::repeat(Cell::Text(String::new()))).take(width);
        Some(Record::new(cells.enumerate().map(field).collect(), place))
    }
}

/// Whether a row is Excel's `sep=;`.
fn is_hint(row: &[String]) -> bool {
    row.first().is_some_and(|cell| cell.starts_with("sep="))
}
