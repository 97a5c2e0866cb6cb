//! What Parquet and Arrow have in common.

use serde_json::Value;
use tacit_core::Result;

use super::cell::key;
use super::form::names::{self, known, may_be_used, unknown_columns};
use super::reader::Reader;

/// The indices of the columns to decode. Any other that `has_values` is noted as unused.
pub fn select(names: &[&str], has_values: impl Fn(usize) -> bool, reader: &mut Reader<'_>) -> Result<Vec<usize>> {
    let config = reader.config;
    let is_there = |setting: &str| names.iter().any(|name| key(setting).starts_with(&key(name)));
    let missing = names::named(config).map(|(_, setting)| setting).find(|setting| !is_there(setting));
    if missing.is_some() || known(names.iter().copied(), config) == 0 {
        return Err(reader.file.error(unknown_columns(names.iter().copied(), missing)));
    }
    let (selected, others): (Vec<_>, Vec<_>) = (0..names.len()).partition(|&index| may_be_used(names[index], config));
    for index in others.into_iter().filter(|&index| has_values(index) && !config.ignores(&key(names[index]))) {
        reader.notes.unused(names[index]);
    }
    Ok(selected)
}

/// A 32-bit float by its shortest digits, which its 64-bit value does not have.
pub fn float(number: f32) -> Value {
    number.to_string().parse::<f64>().map_or(Value::Null, Value::from)
}
