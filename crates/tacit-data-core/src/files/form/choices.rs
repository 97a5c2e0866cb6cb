//! Multiple-choice rows: the shapes that choices come in, and the ways in which an answer names one.

use tacit_core::{Error, Example, Result, require, stable_hash};

use super::super::cell::{Cell, Record};
use super::column::{Cells, Column, Filled};
use super::names::{Part, choice_column};
use crate::ChoiceAnswers;
use crate::pattern::pattern;

pub const WAYS: [(ChoiceAnswers, &str, &str); 4] = [
    (ChoiceAnswers::Text, "text", "its text"),
    (ChoiceAnswers::Letter, "letter", "its letter"),
    (ChoiceAnswers::Index, "index", "its index from 0"),
    (ChoiceAnswers::Number, "number", "its number from 1"),
];

pub fn way(way: ChoiceAnswers) -> Option<&'static str> {
    WAYS.iter().find(|listed| listed.0 == way).map(|listed| listed.2)
}

/// One row's choices.
#[derive(Default)]
pub struct Choices {
    pub texts: Vec<String>,
    /// What the file calls each, where it says.
    pub labels: Vec<String>,
    /// The indices of the right ones, where the choices come with scores.
    pub right: Vec<usize>,
    /// Whether they are JSON strings, so that a JSON number is not one of them.
    pub are_strings: bool,
    /// Whether their columns are numbered from 1, so that an answer of 1 may mean the first or the second.
    pub are_numbered: bool,
}

pub fn holds_wrong_answers(column: &Column) -> bool {
    column.path[0].starts_with("distractor") || column.path[0].starts_with("incorrect")
}

pub fn ambiguous(answer: &str, name: &str, other: &str) -> Error {
    Error::Input(format!(
        "the answer {answer:?} is one choice's {name} and another's {other}; set data.choice_answers to {name} or {other}"
    ))
}

impl Choices {
    /// A record's choices, if it has any. `answer` joins those that list only the wrong ones.
    pub fn take(cells: &mut Cells<'_>, answer: &str) -> Result<Option<Self>> {
        let filled = cells.take_all(Part::Choices);
        let Some(first) = filled.first() else { return Ok(None) };
        let columns: Vec<_> = cells.columns(Part::Choices).collect();
        let is_spread = choice_column(first.key()).is_some() || (columns.len() > 1 && columns[0].is_named);
        let mut choices = if is_spread { Self::of_columns(&columns, cells.record)? } else { Self::of_cell(first)? };
        while choices.texts.pop_if(|choice| choice.is_empty()).is_some() {}
        if holds_wrong_answers(first.column) {
            // The right one must not always stand in the same place.
            choices.texts.push(answer.into());
            let seed = choices.texts.concat();
            choices.texts.sort_by_cached_key(|text| stable_hash(format!("{text}{seed}").as_bytes()));
            choices.right.extend(choices.texts.iter().position(|text| text == answer));
        }
        choices.remove_letters();
        let count = choices.texts.len();
        require!((2..=26).contains(&count), "this row has {count} choices; give a list of 2 to 26");
        require!(
            !choices.texts.contains(&String::new()),
            "one of this row's choices is blank; fill it in or remove it"
        );
        choices.right.retain(|&index| index < count);
        // As `tacit data` prints such a row.
        if cells
            .peek(Part::Prompt)
            .is_some_and(|prompt| prompt.text().is_ok_and(|text| text.ends_with(&choices.listed())))
        {
            choices.labels = letters().take(count).collect();
        }
        Ok(Some(choices))
    }

    fn of_columns(columns: &[&Column], record: &Record) -> Result<Self> {
        let text = |column: &&Column| {
            column.cell(record).map_or(Ok(String::new()), |cell| Ok(cell.text(&column.name)?.trim().into()))
        };
        let are_numbered = columns[0].name.ends_with('1');
        Ok(Self { texts: columns.iter().map(text).collect::<Result<_>>()?, are_numbered, ..Self::default() })
    }

    fn of_cell(filled: &Filled<'_>) -> Result<Self> {
        let name = filled.name();
        let text = |cell: &Cell| Ok(cell.text(name)?.trim().to_owned());
        let part = |cell: &Cell, keys: &[&str]| keys.iter().find_map(|key| cell.part(key));
        let mut choices = Self { are_strings: filled.cell.source().contains('"'), ..Self::default() };
        let mut scores = Vec::new();
        if let Some(texts) = part(&filled.cell, &["text", "choices"]).filter(Cell::is_nested) {
            choices.texts = texts.list(name)?;
            choices.labels = part(&filled.cell, &["label"]).map_or(Ok(Vec::new()), |labels| labels.list(name))?;
            scores = part(&filled.cell, &["labels"]).map_or(Ok(Vec::new()), |labels| labels.list(name))?;
        } else if let Some(fields) = filled.cell.fields() {
            // Parquet fills up an object with the keys of the other rows.
            let fields: Vec<_> = fields.into_iter().filter(|field| !field.cell.is_null()).collect();
            let keys = fields.iter().map(|field| field.name.clone()).collect();
            let values = fields.iter().map(|field| text(&field.cell)).collect::<Result<_>>()?;
            if filled.key().ends_with("scores") || filled.key().ends_with("targets") {
                (choices.texts, scores) = (keys, values);
            } else {
                (choices.labels, choices.texts) = (keys, values);
            }
        } else if let Some(items) =
            filled.cell.items().filter(|items| items.iter().all(|item| item.is_nested() && item.fields().is_some()))
        {
            for item in &items {
                choices.texts.push(text(part(item, &["text", "value", "content"]).as_ref().unwrap_or(item))?);
                choices.labels.extend(part(item, &["label", "key"]).map(|label| text(&label)).transpose()?);
            }
        } else {
            choices.texts = filled.cell.list(name)?;
            // MathQA has them in one line.
            if let [line] = &choices.texts[..]
                && let Some(rest) = line.strip_prefix("a ) ")
            {
                choices.texts = pattern!(r" , [b-z] \) ").split(rest).map(|text| text.trim().into()).collect();
            }
        }
        let scores: Vec<f64> = scores.iter().map(|score| score.parse().unwrap_or(f64::from(score == "true"))).collect();
        let best = scores.iter().copied().fold(0.0, f64::max);
        choices.right = (0..scores.len()).filter(|&index| best > 0.0 && scores[index] == best).collect();
        Ok(choices)
    }

    /// Takes `A) ` or `(a)` off the choices, if each starts with its own letter.
    fn remove_letters(&mut self) {
        let bare = |(text, letter): (&String, String)| {
            let (own, rest) = lettered(text)?;
            (own.eq_ignore_ascii_case(&letter) && !rest.is_empty()).then(|| rest.to_owned())
        };
        if let Some(texts) = self
            .texts
            .iter()
            .zip(letters())
            .map(bare)
            .collect::<Option<Vec<_>>>()
            .filter(|texts| texts.len() == self.texts.len())
        {
            self.labels = letters().take(texts.len()).collect();
            self.texts = texts;
        }
    }

    fn listed(&self) -> String {
        letters().zip(&self.texts).map(|(letter, choice)| format!("\n{letter}. {choice}")).collect()
    }

    pub fn index(&self, answer: &str, way: ChoiceAnswers) -> Option<usize> {
        let number = || answer.strip_suffix(".0").unwrap_or(answer).parse::<usize>().ok();
        let index = match way {
            ChoiceAnswers::Letter => {
                let (label, rest) = lettered(answer).unwrap_or((answer, ""));
                let is_label = |other: &String| other.eq_ignore_ascii_case(label);
                let index =
                    self.labels.iter().position(is_label).or_else(|| letters().position(|own| is_label(&own)))?;
                Some(index).filter(|&index| rest.is_empty() || self.texts.get(index).is_some_and(|text| text == rest))
            }
            ChoiceAnswers::Index => number(),
            ChoiceAnswers::Number => number()?.checked_sub(1),
            ChoiceAnswers::Text | ChoiceAnswers::Auto => self.texts.iter().position(|choice| choice == answer),
        };
        index.filter(|&index| index < self.texts.len())
    }

    fn named_by(&self, answer: &str, way: ChoiceAnswers) -> Result<usize> {
        let is_tried = |other| other == way || (way == ChoiceAnswers::Auto && other != ChoiceAnswers::Number);
        let tried = WAYS.iter().filter(|listed| is_tried(listed.0));
        let mut found = tried.filter_map(|&(way, name, _)| Some((name, self.index(answer, way)?)));
        let (name, index) = found.next().ok_or_else(|| {
            let ways = self::way(way).unwrap_or("its text, its letter, or its index from 0");
            Error::Input(format!("the answer {answer:?} is none of the choices; give {ways}"))
        })?;
        match found.find(|&(_, other)| self.texts[other] != self.texts[index]) {
            Some((other, _)) => Err(ambiguous(answer, name, other)),
            None => Ok(index),
        }
    }

    /// Lists the choices under the prompt, and turns the answer into its letter.
    pub fn apply(mut self, example: &mut Example, way: ChoiceAnswers) -> Result<()> {
        if !example.prompt.ends_with(&self.listed()) {
            example.prompt = format!("{}{}", example.prompt.trim_end(), self.listed());
        }
        if self.right.is_empty() && !example.answer.is_empty() {
            self.right.push(self.named_by(example.answer.trim(), way)?);
        }
        let mut right = self.right.iter().filter_map(|&index| letters().nth(index));
        example.answer = right.next().unwrap_or_default();
        example.other_answers = right.collect();
        example.choices = self.texts;
        Ok(())
    }
}

fn letters() -> impl Iterator<Item = String> {
    ('A'..='Z').map(String::from)
}

/// The letter and the rest of a text such as `B) a cork`.
fn lettered(text: &str) -> Option<(&str, &str)> {
    let found = pattern!(r"^\(?([A-Za-z]) ?(?:\)|[.:](?:\s|$))\s*").captures(text)?;
    Some((found.get(1)?.as_str(), &text[found[0].len()..]))
}
