//! Gives each part of an example its columns: those that settings name, and then those with usual names.

use tacit_core::{Error, Result};

use super::super::cell::{Cell, Record};
use super::column::{Cells, Column};
use super::names::{self, Part};
use super::{chat, choice_form};
use crate::DataConfig;

pub struct Guesser<'a> {
    pub sample: &'a [&'a Record],
    pub columns: Vec<Column>,
}

fn is_text(cell: &Cell) -> bool {
    !cell.is_nested()
}

fn is_list(cell: &Cell) -> bool {
    is_text(cell) || cell.list("").is_ok()
}

fn is_objects(cell: &Cell) -> bool {
    cell.items().is_some_and(|items| items.iter().all(|item| item.fields().is_some()))
}

impl<'a> Guesser<'a> {
    fn names(&self) -> Vec<&'a str> {
        let mut names = Vec::new();
        for field in self.sample.iter().flat_map(|record| &record.fields) {
            if names.len() < 100 && !names.contains(&field.name.as_str()) {
                names.push(&field.name);
            }
        }
        names
    }

    fn has(&self, part: Part) -> bool {
        self.columns.iter().any(|column| column.part == part)
    }

    fn is_named(&self, part: Part) -> bool {
        self.columns.iter().any(|column| column.part == part && column.is_named)
    }

    /// The records that have nothing in any of `parts`.
    fn lacking(&self, parts: &[Part]) -> Vec<&'a Record> {
        let lacks = |record: &&Record| parts.iter().all(|&part| Cells::new(record, &self.columns).peek(part).is_none());
        self.sample.iter().copied().filter(lacks).collect()
    }

    /// The column of this name, unless a part has it already.
    fn free(&self, part: Part, name: &str, records: &[&Record]) -> Option<Column> {
        Column::find(part, name, records).filter(|column| !self.columns.iter().any(|other| other.overlaps(column)))
    }

    pub fn bind_named(&mut self, config: &DataConfig) -> Result<()> {
        for (part, name) in names::named(config) {
            let missing = || Error::Input(names::unknown_columns(self.names().into_iter(), Some(name)));
            self.columns.push(Column { is_named: true, ..Column::find(part, name, self.sample).ok_or_else(missing)? });
        }
        Ok(())
    }

    /// Binds the first usual name that `records` have, and later ones that stand in for it in other records.
    fn bind(&mut self, part: Part, records: &[&Record], fits: impl Fn(&Cell) -> bool) -> Result<()> {
        let mut bound: Vec<(usize, Column)> = Vec::new();
        let groups = if self.is_named(part) { &[] } else { part.names() };
        for (rank, name) in
            groups.iter().enumerate().flat_map(|(rank, group)| group.iter().map(move |name| (rank, name)))
        {
            let Some(column) = self.free(part, name, records) else { continue };
            if !records.iter().filter_map(|record| column.filled(record)).all(|cell| fits(&cell)) {
                continue;
            }
            let is_beside = |other: &Column| records.iter().any(|record| column.is_in(record) && other.is_in(record));
            match bound.iter().find(|(_, other)| is_beside(other)) {
                Some((other_rank, other)) if *other_rank == rank => return Err(self.ambiguous(other, &column)),
                Some(_) => {}
                None => bound.push((rank, column)),
            }
        }
        self.columns.extend(bound.into_iter().map(|(_, column)| column));
        Ok(())
    }

    fn ambiguous(&self, first: &Column, second: &Column) -> Error {
        let defaults = DataConfig::default();
        let setting = names::settings(&defaults).into_iter().find(|(part, ..)| *part == first.part);
        Error::Input(format!(
            "of the columns {:?}, {} and {} could mean the same; {}",
            self.names(),
            first.path[0],
            second.path[0],
            setting
                .map_or("list one in data.ignore_columns".into(), |(_, key, _)| format!("choose one with data.{key}"))
        ))
    }

    /// Binds every usual name of a part that is made of several columns.
    fn bind_all(&mut self, part: Part) {
        for name in part.names().concat() {
            let fits = |column: &Column| {
                self.sample.iter().filter_map(|record| column.filled(record)).all(|cell| is_list(&cell))
            };
            self.columns.extend(self.free(part, name, self.sample).filter(fits));
        }
    }

    /// The question and the answer, or the plain text.
    pub fn bind_main(&mut self) -> Result<()> {
        if self.is_named(Part::Text) {
            return Ok(());
        } else if !self.is_named(Part::Prompt) {
            self.bind(Part::Chat, self.sample, |cell| cell.items().is_some() || cell.is_nested())?;
            self.bind(Part::Prompt, &self.lacking(&[Part::Chat]), |_| true)?;
        }
        let is_unanswered = |record: &&Record| {
            let is_chosen = record.fields.iter().any(|field| field.key == "chosen");
            is_chosen
                || Cells::new(record, &self.columns).peek(Part::Chat).is_none_or(|chat| !chat::is_answered(&chat.cell))
        };
        let unanswered: Vec<_> = self.sample.iter().copied().filter(is_unanswered).collect();
        if 2 * unanswered.len() > self.sample.len() || self.has(Part::Prompt) {
            self.bind(Part::Answer, &unanswered, |_| true)?;
        }

        let has_question = self.has(Part::Prompt) || self.has(Part::Chat);
        let without_question = self.lacking(&[Part::Chat, Part::Prompt]);
        if let Some(text) = self.free(Part::Text, "text", &without_question) {
            let mut answers = self.columns.iter().filter(|column| column.part == Part::Answer);
            let is_beside = |answer: &Column| {
                without_question
                    .iter()
                    .any(|record| text.is_in(record) && (answer.filled(record).is_some() || !has_question))
            };
            // Beside an answer or a label, a text is the question.
            let part = if answers.any(is_beside) { Part::Prompt } else { Part::Text };
            self.columns.push(Column { part, ..text });
        } else if !has_question {
            return self.bind_implied_question();
        }
        Ok(())
    }

    /// A file may hold its questions inside its answers, as preference pairs do, or in `history` alone.
    fn bind_implied_question(&mut self) -> Result<()> {
        let answers: Vec<_> =
            self.sample.iter().filter_map(|record| Cells::new(record, &self.columns).peek(Part::Answer)).collect();
        let is_inside =
            |cell: &Cell| chat::is_chat(cell) || cell.text("").is_ok_and(|text| chat::transcript(&text).is_some());
        if !answers.is_empty() && answers.iter().all(|answer| is_inside(&answer.cell)) {
            return Ok(());
        }
        let is_preference = answers.first().is_some_and(|answer| answer.key() == "chosen");
        if is_preference {
            self.bind(Part::Rejected, self.sample, is_text)?;
        }
        self.bind(Part::History, self.sample, chat::is_chat)?;
        if self.has(Part::Rejected) || self.has(Part::History) {
            return Ok(());
        }
        Err(Error::Input(names::unknown_columns(self.names().into_iter(), None)))
    }

    /// The parts that an example can do without. A column whose cells do not suit its name is left unused.
    pub fn bind_extras(&mut self) -> Result<()> {
        let sample = self.sample;
        self.bind(Part::Split, sample, is_text)?;
        self.bind(Part::Id, sample, is_text)?;
        self.bind(Part::Image, sample, |_| true)?;
        if self
            .columns
            .iter()
            .all(|column| [Part::Text, Part::Split, Part::Id, Part::Image, Part::Class].contains(&column.part))
            || self.is_named(Part::Text)
        {
            return Ok(());
        }
        self.bind(Part::MoreImages, sample, is_list)?;
        self.bind(Part::ImageTurns, sample, is_list)?;
        self.bind(Part::System, sample, is_text)?;
        self.bind(Part::History, sample, |cell| chat::history(cell, "", &mut Default::default()).is_ok())?;
        self.bind(Part::Tools, sample, is_objects)?;
        self.bind(Part::ToolCalls, sample, is_objects)?;
        self.bind(Part::OtherAnswers, sample, is_list)?;
        self.bind(Part::Tests, sample, |_| true)?;
        self.bind(Part::Steps, sample, is_list)?;
        if self.has(Part::Prompt) {
            self.bind_all(Part::Passage);
            self.bind_all(Part::Input);
        }
        if !self.has(Part::Choices) {
            self.bind(Part::Choices, sample, |_| true)?;
        }
        if !self.has(Part::Choices) {
            self.columns.extend(choice_form::in_columns(sample, &self.columns));
        }
        // 0 and 1 may be classes, except beside the columns that KTO's files have.
        let is_kto = self.columns.iter().any(|column| column.part == Part::Chat || column.path == ["completion"]);
        let is_word = |cell: &Cell| cell.source().contains(char::is_alphabetic);
        if self.has(Part::Answer) || self.has(Part::Chat) {
            self.bind(Part::Label, sample, |cell| cell.flag().is_some() && (is_kto || is_word(cell)))?;
        }
        Ok(())
    }
}
