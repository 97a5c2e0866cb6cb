//! What every reader produces: rows, each with its place in a file.

use std::fmt;
use std::path::Path;
use std::sync::{Arc, OnceLock};

use tacit_core::{Error, Example, Result, stable_hash};

use crate::{Split, images};

/// The most bytes in one row.
pub const MAX_ROW_BYTES: usize = 16 << 20;
/// The most brackets that JSON may nest.
pub const MAX_NESTING: usize = 64;

/// An example and where it came from.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Row {
    /// What was read.
    pub example: Example,
    /// Where it was.
    pub place: Place,
    /// The split that its `split` field, or in a folder its file's name, gives it.
    pub split: Option<Split>,
    pub(super) image_key: OnceLock<u64>,
}

impl Row {
    pub(crate) fn new(example: Example, place: Place) -> Self {
        Self { example, place, split: None, image_key: OnceLock::new() }
    }

    /// A hash of its image's contents, worked out once.
    pub(crate) fn image_key(&self) -> u64 {
        *self.image_key.get_or_init(|| images::key(&self.example))
    }

    /// Equal for rows that ask the same question of the same image, or hold the same text.
    pub(crate) fn key(&self) -> u64 {
        let [prompt, text] =
            [&self.example.plain_prompt(), &self.example.text].map(|text| stable_hash(text.as_bytes()));
        let puzzle = self.example.puzzle.map_or(0, |puzzle| stable_hash(&(puzzle as u64).to_le_bytes()));
        prompt ^ text.rotate_left(1) ^ puzzle ^ self.image_key()
    }
}

/// A line or row of a file, for messages.
#[derive(Clone, Debug, PartialEq)]
pub struct Place {
    file: Arc<str>,
    at: Option<(&'static str, u64)>,
}

impl Place {
    pub(crate) fn of_file(path: &Path) -> Self {
        Self { file: path.display().to_string().into(), at: None }
    }

    pub(crate) fn generated() -> Self {
        Self { file: "a generated problem".into(), at: None }
    }

    pub(crate) fn line(&self, number: u64) -> Self {
        Self { at: Some(("line", number)), ..self.clone() }
    }

    /// The number of its line or row; 0 if it has none.
    pub(crate) fn number(&self) -> u64 {
        self.at.map_or(0, |(_, number)| number)
    }

    /// Another line or row, counted as this one is.
    pub(crate) fn numbered(&self, number: u64) -> Self {
        Self { at: self.at.map(|(unit, _)| (unit, number)), ..self.clone() }
    }

    /// A named part of the file, such as a sheet.
    pub(super) fn within(&self, part: &str) -> Self {
        Self { file: format!("{}, {part:?}", self.file).into(), at: None }
    }

    pub(super) fn row(&self, number: u64) -> Self {
        Self { at: Some(("row", number)), ..self.clone() }
    }

    pub(super) fn error(&self, message: impl fmt::Display) -> Error {
        Error::Input(format!("{self}: {message}"))
    }

    pub(super) fn too_large(&self) -> Error {
        self.error(format_args!(
            "this row is over the limit of {} MiB; split it, or close its quote or bracket",
            MAX_ROW_BYTES >> 20
        ))
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.file)?;
        self.at.map_or(Ok(()), |(unit, number)| write!(f, ", {unit} {number}"))
    }
}

pub(super) type Sink<'a> = &'a mut dyn FnMut(Row) -> Result<()>;
