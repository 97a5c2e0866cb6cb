//! Turns a file's records into rows. The file's form is decided from its first records, and then holds for all.

use tacit_core::Result;

use super::cell::Record;
use super::form::Form;
use super::notes::{Notes, Said};
use super::row::{MAX_ROW_BYTES, Place, Row, Sink};
use crate::DataConfig;

/// The form is decided from this many records, or from as many as fill [`MAX_ROW_BYTES`].
const SAMPLE: usize = 1000;

pub struct Reader<'a> {
    pub config: &'a DataConfig,
    pub file: Place,
    /// The file's format in words, such as "JSON".
    pub format: String,
    pub notes: Notes,
    said: &'a Said,
    sink: Sink<'a>,
    sample: Vec<Record>,
    sample_bytes: usize,
    form: Option<Form>,
}

impl<'a> Reader<'a> {
    pub fn new(file: Place, config: &'a DataConfig, said: &'a Said, sink: Sink<'a>) -> Self {
        let notes = Notes::default();
        Self { config, file, format: String::new(), notes, said, sink, sample: Vec::new(), sample_bytes: 0, form: None }
    }

    pub fn push(&mut self, mut record: Record) -> Result<()> {
        record.fields.retain(|field| !self.config.ignores(&field.key));
        let bytes = record.bytes();
        if bytes > MAX_ROW_BYTES {
            return Err(record.place.too_large());
        } else if record.fields.iter().all(|field| field.cell.is_blank()) {
            return Ok(());
        }
        // Files that were joined may change their form part of the way down.
        self.form.take_if(|form| !form.admit(&record));
        if self.form.is_some() {
            return self.emit(&record);
        }
        self.sample.push(record);
        self.sample_bytes += bytes;
        if self.sample.len() == SAMPLE || self.sample_bytes >= MAX_ROW_BYTES { self.flush() } else { Ok(()) }
    }

    /// Hands on a row of a format that has no columns.
    pub fn push_row(&mut self, row: Row) -> Result<()> {
        if !self.format.is_empty() {
            self.said.info(&self.file, format!("read as {}", std::mem::take(&mut self.format)));
        }
        (self.sink)(row)
    }

    fn flush(&mut self) -> Result<()> {
        let sample = std::mem::take(&mut self.sample);
        self.sample_bytes = 0;
        let Some(first) = sample.first() else { return Ok(()) };
        let form = Form::decide(&sample, self.config).map_err(|error| error.at(&first.place))?;
        self.said.info(&self.file, format!("read as {}, with {form}", self.format));
        self.form = Some(form);
        sample.iter().try_for_each(|record| self.emit(record))
    }

    fn emit(&mut self, record: &Record) -> Result<()> {
        let form = self.form.as_ref().expect("the form is decided first");
        let row = form.row(record, &mut self.notes).map_err(|error| error.at(&record.place))?;
        row.map_or(Ok(()), &mut *self.sink)
    }

    /// Hands on what is still held, and warns of what was left out. `outcome` is that of reading the records.
    pub fn finish(mut self, outcome: Result<()>) -> Result<()> {
        let flushed = self.flush();
        self.notes.warn(&self.file, self.said);
        flushed.and(outcome)
    }
}
