//! What every format is read into before its columns have a meaning: records of named cells.

use std::borrow::Cow;

use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::Value;
use serde_json::value::RawValue;
use tacit_core::{Error, Result};

use super::python;
use super::row::Place;
use crate::Split;

/// One row of a table, or one JSON object.
pub struct Record {
    pub fields: Vec<Field>,
    pub place: Place,
    /// The split that its sheet or the object around it names.
    pub split: Option<Split>,
}

#[derive(Clone)]
pub struct Field {
    /// As the file has it.
    pub name: String,
    /// As it is compared.
    pub key: String,
    pub cell: Cell,
}

#[derive(Clone)]
pub enum Cell {
    Text(String),
    /// Still as JSON text, so that no digit is lost and an unused field is never judged.
    Json(Box<RawValue>),
    /// What it holds instead of a value. That is an error only if the cell is used.
    #[allow(dead_code, reason = "only the binary formats have such cells, and they are features")]
    Broken(String),
}

/// A name without regard to case, spaces and invisible marks.
pub fn key(name: &str) -> String {
    name.trim_matches(|character: char| character.is_whitespace() || "\u{feff}\u{200b}\"".contains(character))
        .to_lowercase()
        .replace([' ', '-', '\u{a0}'], "_")
}

impl Record {
    pub fn new(fields: Vec<Field>, place: Place) -> Self {
        Self { fields, place, split: None }
    }

    pub fn bytes(&self) -> usize {
        self.fields.iter().map(|field| field.name.len() + field.cell.source().len()).sum()
    }
}

impl Field {
    pub fn new(name: &str, cell: Cell) -> Self {
        Self { name: name.trim().into(), key: key(name), cell }
    }
}

impl From<&Value> for Cell {
    fn from(value: &Value) -> Self {
        Self::Json(serde_json::value::to_raw_value(value).expect("a value is JSON"))
    }
}

impl Cell {
    pub fn source(&self) -> &str {
        match self {
            Self::Text(text) | Self::Broken(text) => text,
            Self::Json(json) => json.get(),
        }
    }

    /// Whether it is a list or an object of its own, and not text that spells one.
    pub fn is_nested(&self) -> bool {
        matches!(self, Self::Json(json) if json.get().starts_with(['[', '{']))
    }

    pub fn is_null(&self) -> bool {
        matches!(self, Self::Json(json) if json.get() == "null")
    }

    pub fn is_json_number(&self) -> bool {
        matches!(self, Self::Json(json) if json.get().starts_with(|first: char| first.is_ascii_digit()))
    }

    pub fn is_blank(&self) -> bool {
        match self {
            Self::Json(json) if self.is_nested() => json.get()[1..json.get().len() - 1].trim().is_empty(),
            // Most strings show at once that they are not, and need not be unescaped.
            Self::Json(json) if json.get().as_bytes().get(1).is_some_and(u8::is_ascii_alphanumeric) => self.is_null(),
            _ => self.text("").is_ok_and(|text| text.trim().is_empty()),
        }
    }

    /// Its text, or its number as written. `name` is for messages.
    pub fn text(&self, name: &str) -> Result<Cow<'_, str>> {
        let json = match self {
            Self::Text(text) => return Ok(text.into()),
            Self::Broken(what) => return Err(Error::Input(format!("{name} holds {what}; correct it"))),
            Self::Json(json) => json.get(),
        };
        match json.as_bytes()[0] {
            b'"' => serde_json::from_str::<String>(json)
                .map(Cow::from)
                .map_err(|_| Error::Input(format!("{name} holds a broken \\u escape; correct it"))),
            b'n' => Ok("".into()),
            b'[' | b'{' => {
                let part = self.fields().and_then(|fields| Some(fields.first()?.name.clone())).unwrap_or("0".into());
                Err(Error::Input(format!(
                    "{name} holds a list or an object; give it text or a number, \
                     or name a part of it as the column, such as {name}.{part}"
                )))
            }
            // A spreadsheet or data frame writes 42 as 42.0.
            _ => {
                let whole = json.split_once('.').filter(|(_, rest)| rest.bytes().all(|digit| digit == b'0'));
                Ok(whole.map_or(json, |(whole, _)| whole).into())
            }
        }
    }

    /// The JSON of a list or an object, which text may hold as JSON or as Python prints it.
    fn structure(&self) -> Option<Cow<'_, str>> {
        if self.is_nested() {
            return Some(self.source().into());
        }
        let text = self.text("").ok().filter(|text| text.trim_start().starts_with(['[', '{']))?;
        if serde_json::from_str::<&RawValue>(&text).is_ok() {
            Some(text)
        } else {
            python::to_json(&text).map(Cow::from)
        }
    }

    pub fn items(&self) -> Option<Vec<Self>> {
        let items: Vec<Box<RawValue>> = serde_json::from_str(&self.structure()?).ok()?;
        Some(items.into_iter().map(Self::Json).collect())
    }

    pub fn fields(&self) -> Option<Vec<Field>> {
        fields_of(self.structure()?.as_bytes()).ok()
    }

    /// An object's field, or a list's item by its index from 0.
    pub fn part(&self, key: &str) -> Option<Self> {
        match self.fields() {
            Some(fields) => fields.into_iter().find(|field| field.key == key).map(|field| field.cell),
            None => self.items()?.into_iter().nth(key.parse().ok()?),
        }
    }

    /// A list's texts, or else the lines that are not blank. Each is trimmed.
    pub fn list(&self, name: &str) -> Result<Vec<String>> {
        let texts = |items: Vec<Self>| items.iter().map(|item| Ok(item.text(name)?.trim().to_owned())).collect();
        match self.items().map(texts) {
            Some(Ok(texts)) => Ok(texts),
            Some(Err(error)) if self.is_nested() => Err(error),
            _ => Ok(lines(&self.text(name)?)),
        }
    }

    /// Any JSON. Text that spells a list or an object is that.
    pub fn value(&self, name: &str) -> Result<Value> {
        let unreadable = |cause| Error::Input(format!("{name} cannot be read ({cause}); correct it"));
        match (self, self.structure()) {
            (Self::Json(json), _) => serde_json::from_str(json.get()).map_err(unreadable),
            (_, Some(json)) => serde_json::from_str(&json).or_else(|_| Ok(self.source().into())),
            (_, None) => Ok(self.text(name)?.into()),
        }
    }

    /// True or false, in any of the ways that programs write them.
    pub fn flag(&self) -> Option<bool> {
        match self.text("").ok()?.trim().to_lowercase().as_str() {
            "true" | "1" | "1.0" => Some(true),
            "false" | "0" | "0.0" => Some(false),
            _ => None,
        }
    }
}

pub fn lines(text: &str) -> Vec<String> {
    text.lines().map(str::trim).filter(|line| !line.is_empty()).map(String::from).collect()
}

/// An object's fields in order, repeats included.
pub fn fields_of(json: &[u8]) -> serde_json::Result<Vec<Field>> {
    serde_json::from_slice(json).map(|Object(fields)| fields)
}

struct Object(Vec<Field>);

impl<'de> Deserialize<'de> for Object {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Self(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Object {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some((name, json)) = map.next_entry::<String, _>()? {
            self.0.push(Field::new(&name, Cell::Json(json)));
        }
        Ok(self)
    }
}
