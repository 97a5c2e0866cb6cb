//! A file's form: which column holds which part of an example, and the conventions that its answers follow.

pub mod chat;
mod choice_form;
mod choices;
mod column;
mod example;
mod guess;
pub mod names;
mod worked;

use std::collections::HashSet;
use std::fmt;

use column::{Cells, Column};
use example::Conventions;
use guess::Guesser;
use names::Part;
use tacit_core::{Result, require};

use super::cell::Record;
use super::notes::{Notes, shown};
use super::row::Row;
use crate::{DataConfig, Split, WorkedAnswers};

/// Keys that a file has are remembered up to this many.
const MAX_KEYS: usize = 4096;

pub struct Form {
    columns: Vec<Column>,
    conventions: Conventions,
    /// The keys of the records so far.
    seen: HashSet<String>,
}

impl Form {
    pub fn decide(sample: &[Record], config: &DataConfig) -> Result<Self> {
        let sample: Vec<_> = sample.iter().collect();
        let mut guesser = Guesser { sample: &sample, columns: Vec::new() };
        guesser.bind_named(config)?;
        guesser.bind_main()?;
        guesser.bind_extras()?;
        let columns = guesser.columns;
        let conventions = Conventions::decide(&sample, &columns, config)?;
        let seen = sample.iter().flat_map(|record| &record.fields).map(|field| field.key.clone()).collect();
        Ok(Self { columns, conventions, seen })
    }

    /// Takes up any column that only this record has. False if the record is of another form altogether.
    pub fn admit(&mut self, record: &Record) -> bool {
        let new: Vec<_> =
            record.fields.iter().map(|field| &field.key).filter(|key| !self.seen.contains(*key)).collect();
        let has =
            |parts: &[Part]| self.columns.iter().any(|column| parts.contains(&column.part) && column.is_in(record));
        let brings = |parts: &[Part]| new.iter().any(|key| parts.iter().any(|part| part.has_name(key)));
        let questions = [Part::Prompt, Part::Chat, Part::Text];
        if (brings(&questions) && !has(&questions))
            || (brings(&[Part::Answer]) && !has(&[Part::Answer, Part::Chat, Part::Text]))
        {
            return false;
        } else if !new.is_empty() {
            let mut guesser = Guesser { sample: &[record], columns: self.columns.clone() };
            if guesser.bind_extras().is_err() {
                return false;
            }
            self.columns = guesser.columns;
            self.seen.extend(new.into_iter().take(MAX_KEYS.saturating_sub(self.seen.len())).cloned());
        }
        true
    }

    /// `None` for a row that is left out, which `notes` then counts.
    pub fn row(&self, record: &Record, notes: &mut Notes) -> Result<Option<Row>> {
        let mut cells = Cells::new(record, &self.columns);
        let Some(example) = self.conventions.example(&mut cells, notes)? else { return Ok(None) };
        let name = cells.take_text(Part::Split)?;
        let split = Split::mentioned_in(&name);
        require!(
            split.is_some() || name.is_empty(),
            "the split {name:?} is unknown; write train, validation or test, or list split in data.ignore_columns"
        );
        cells.finish(notes)?;
        Ok(Some(Row { split: split.or(record.split), ..Row::new(example, record.place.clone()) }))
    }
}

impl fmt::Display for Form {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut columns: Vec<_> = self.columns.iter().collect();
        columns.sort_by_key(|column| column.part);
        let described = |same: &[&Column]| {
            let names: Vec<_> = same.iter().map(|column| format!("{:?}", shown(&column.name))).collect();
            format!("{} from {}", same[0].part.title(), names.join(" "))
        };
        f.write_str(&columns.chunk_by(|a, b| a.part == b.part).map(described).collect::<Vec<_>>().join(", "))?;
        f.write_str(match self.conventions.worked {
            WorkedAnswers::Hashes => "; an answer is steps, ####, and the result",
            WorkedAnswers::Boxed => r"; an answer is steps with the result in \boxed{}",
            WorkedAnswers::Think => "; an answer's think block is its steps",
            WorkedAnswers::Auto | WorkedAnswers::Whole => "",
        })?;
        choices::way(self.conventions.choice_answers).map_or(Ok(()), |way| write!(f, "; a choice is named by {way}"))
    }
}
