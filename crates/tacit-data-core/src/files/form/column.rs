//! A column, which may be a path into nested fields, and the cells that one record has in a form's columns.

use std::borrow::Cow;

use tacit_core::{Result, require};

use super::super::cell::{Cell, Field, Record, key};
use super::super::notes::Notes;
use super::names::Part;

#[derive(Clone)]
pub struct Column {
    pub part: Part,
    /// As a message shows it.
    pub name: String,
    pub path: Vec<String>,
    /// Whether a setting names it.
    pub is_named: bool,
}

impl Column {
    /// The column that `name` means, if any record has it. A name with a dot in it comes before a path.
    pub fn find(part: Part, name: &str, records: &[&Record]) -> Option<Self> {
        let steps = name.split(['.', '[']).map(|step| key(step.trim_end_matches(']')));
        [vec![key(name)], steps.collect()].into_iter().find_map(|path| {
            let column = Self { part, name: name.into(), path, is_named: false };
            let record = records.iter().find(|record| column.cell(record).is_some())?;
            let as_written = column.field(record).filter(|_| column.path.len() == 1).map(|field| field.name.clone());
            Some(Self { name: as_written.unwrap_or(column.name), ..column })
        })
    }

    fn field<'a>(&self, record: &'a Record) -> Option<&'a Field> {
        record.fields.iter().find(|field| field.key == self.path[0])
    }

    pub fn cell<'a>(&self, record: &'a Record) -> Option<Cow<'a, Cell>> {
        let top = Cow::Borrowed(&self.field(record)?.cell);
        self.path[1..].iter().try_fold(top, |cell, step| cell.part(step).map(Cow::Owned))
    }

    /// Its cell, unless that is missing or blank.
    pub fn filled<'a>(&self, record: &'a Record) -> Option<Cow<'a, Cell>> {
        self.cell(record).filter(|cell| !cell.is_blank())
    }

    /// Whether the record has this column. A file of joined forms has nulls in those that it has not.
    pub fn is_in(&self, record: &Record) -> bool {
        self.cell(record).is_some_and(|cell| !cell.is_null())
    }

    pub fn overlaps(&self, other: &Self) -> bool {
        self.path.iter().zip(&other.path).all(|(own, other)| own == other)
    }
}

/// A cell that is not blank, and its column.
pub struct Filled<'a> {
    pub column: &'a Column,
    pub cell: Cow<'a, Cell>,
}

impl Filled<'_> {
    pub fn name(&self) -> &str {
        &self.column.name
    }

    pub fn key(&self) -> &str {
        &self.column.path[0]
    }

    pub fn text(&self) -> Result<String> {
        self.cell.text(self.name()).map(Cow::into_owned)
    }
}

/// One record's cells by their part. It remembers which were taken.
pub struct Cells<'a> {
    pub record: &'a Record,
    columns: &'a [Column],
    taken: Vec<&'a Column>,
}

impl<'a> Cells<'a> {
    pub fn new(record: &'a Record, columns: &'a [Column]) -> Self {
        Self { record, columns, taken: Vec::new() }
    }

    pub fn columns(&self, part: Part) -> impl Iterator<Item = &'a Column> + use<'a> {
        self.columns.iter().filter(move |column| column.part == part)
    }

    fn filled(&self, part: Part) -> impl Iterator<Item = Filled<'a>> + use<'a> {
        let record = self.record;
        self.columns(part).filter_map(move |column| Some(Filled { column, cell: column.filled(record)? }))
    }

    pub fn peek(&self, part: Part) -> Option<Filled<'a>> {
        self.filled(part).next()
    }

    pub fn take(&mut self, part: Part) -> Option<Filled<'a>> {
        self.peek(part).inspect(|filled| self.taken.push(filled.column))
    }

    pub fn take_all(&mut self, part: Part) -> Vec<Filled<'a>> {
        self.taken.extend(self.columns(part));
        self.filled(part).collect()
    }

    /// The trimmed text of a part; empty if the record has none.
    pub fn take_text(&mut self, part: Part) -> Result<String> {
        self.take(part).map_or(Ok(String::new()), |filled| Ok(filled.text()?.trim().into()))
    }

    /// Notes every field that holds something and was not taken.
    pub fn finish(self, notes: &mut Notes) -> Result<()> {
        for column in &self.taken {
            require!(
                self.record.fields.iter().filter(|field| field.key == column.path[0]).count() <= 1,
                "two columns are named {}, and could mean the same; remove or rename one",
                column.name
            );
        }
        let paths: Vec<_> = self.taken.iter().map(|column| &column.path[..]).collect();
        note_unused(&self.record.fields, &paths, "", notes);
        Ok(())
    }
}

fn note_unused(fields: &[Field], taken: &[&[String]], parent: &str, notes: &mut Notes) {
    for field in fields {
        let within: Vec<_> = taken.iter().filter(|path| path[0] == field.key).map(|path| &path[1..]).collect();
        if within.is_empty() && !field.cell.is_blank() {
            notes.unused(&format!("{parent}{}", field.name));
        } else if !within.is_empty() && within.iter().all(|rest| !rest.is_empty()) {
            let numbered = |(index, item): (usize, _)| Field::new(&index.to_string(), item);
            let items = || field.cell.items().into_iter().flatten().enumerate().map(numbered).collect();
            note_unused(
                &field.cell.fields().unwrap_or_else(items),
                &within,
                &format!("{parent}{}.", field.name),
                notes,
            );
        }
    }
}
