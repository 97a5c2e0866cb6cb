//! Settings as TOML tables.

use serde::Serialize;
use serde::de::DeserializeOwned;
use tacit_core::{Error, Result};
use toml::{Table, Value};

pub fn table_of(settings: impl Serialize) -> Table {
    Table::try_from(settings).expect("settings are a table of plain values")
}

/// Reads `value`, with errors that name the key after `prefix`.
pub fn typed<T: DeserializeOwned>(value: Value, prefix: &str) -> Result<T> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let mut cause = error.inner().message().replace("unknown variant", "it cannot be");
        for (rust, plain) in [
            ("usize", "a whole number from 0"),
            ("u64", "a whole number from 0"),
            ("f64", "a number"),
            ("a sequence", "a list"),
        ] {
            cause = cause.replace(&format!("expected {rust}"), &format!("expected {plain}"));
        }
        Error::Input(format!("{prefix}{}: {cause}", error.path()))
    })
}

/// Every setting, by dotted key.
pub fn leaves(table: &Table) -> Vec<(String, Value)> {
    let of_entry = |(name, value): (&String, &Value)| match value {
        Value::Table(inner) => leaves(inner).into_iter().map(|(key, value)| (format!("{name}.{key}"), value)).collect(),
        _ => vec![(name.clone(), value.clone())],
    };
    table.iter().flat_map(of_entry).collect()
}

/// A table that holds `value` under a dotted `key`.
pub fn nested(key: &str, value: Value) -> Table {
    match key.split_once('.') {
        Some((section, rest)) => Table::from_iter([(section.into(), nested(rest, value).into())]),
        None => Table::from_iter([(key.into(), value)]),
    }
}

/// Puts the settings of `top` over those of `base`.
pub fn merge(base: &mut Table, top: Table) {
    for (key, value) in top {
        match (base.get_mut(&key), value) {
            (Some(Value::Table(base)), Value::Table(top)) => merge(base, top),
            (_, value) => drop(base.insert(key, value)),
        }
    }
}

/// Reads a preset. `name` says whose it is.
pub fn parse_preset(text: &str, name: &str) -> Result<Table> {
    text.parse().map_err(|cause| Error::Input(format!("the preset of {name} is not TOML: {cause}")))
}
