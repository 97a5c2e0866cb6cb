//! One row on disk.

use std::collections::BTreeMap;
use std::io::{self, Read, Write};
use std::path::Path;

use tacit_core::{Error, Example, Result};

use crate::files::{Place, Row};
use crate::images;

/// The files that rows' images come from, by the names of their copies.
pub type Originals = BTreeMap<String, String>;

/// A row's line, and the name and the original of each of its image files.
pub fn line_of(row: &Row) -> (String, Vec<(String, String)>) {
    let line = |example: &Example| serde_json::to_string(example).expect("an example is plain text") + "\n";
    if !row.example.has_image() {
        return (line(&row.example), Vec::new());
    }
    let mut example = images::inlined(row.example.clone());
    let copy = |source: &mut String| {
        let extension = Path::new(source).extension().unwrap_or_default().to_string_lossy();
        let name = format!("images/{:016x}.{extension}", images::source_key(source));
        (name.clone(), std::mem::replace(source, name))
    };
    let copies = example.image_sources().filter(|source| !images::is_inline(source)).map(copy).collect();
    (line(&example), copies)
}

pub fn parse(line: &[u8], place: &Place) -> Result<Example> {
    let damaged =
        |cause| Error::Input(format!("the run's data is damaged ({cause}); restore it from a copy")).at(place);
    serde_json::from_slice(line).map_err(damaged)
}

/// What is known of a row on disk without parsing it.
pub struct Entry {
    pub key: u64,
    pub kind: u64,
    pub origin: u64,
    pub number: u64,
}

impl Entry {
    pub fn write(&self, to: &mut impl Write) -> io::Result<()> {
        to.write_all([self.key, self.kind, self.origin, self.number].map(u64::to_le_bytes).as_flattened())
    }

    pub fn read(from: &mut impl Read) -> io::Result<Self> {
        let mut bytes = [[0; 8]; 4];
        from.read_exact(bytes.as_flattened_mut())?;
        let [key, kind, origin, number] = bytes.map(u64::from_le_bytes);
        Ok(Self { key, kind, origin, number })
    }

    pub fn place(&self, origins: &[Place]) -> Place {
        origins[self.origin as usize].numbered(self.number)
    }
}
