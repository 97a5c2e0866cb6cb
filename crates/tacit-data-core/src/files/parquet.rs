//! Parquet, of which only the columns that an example could use are decoded.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use parquet::file::metadata::ParquetMetaData;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::record::Field as Stored;
use parquet::schema::types::Type;
use serde_json::Value;
use tacit_core::{Error, Result};

use super::cell::{Cell, Field, Record};
use super::columnar::{float, select};
use super::guard::guarded;
use super::reader::Reader;

pub fn read(path: &Path, reader: &mut Reader<'_>) -> Result<()> {
    let file = reader.file.clone();
    let unreadable = |cause| {
        file.error(format_args!(
            "cannot read this as Parquet ({cause}); fetch it again, or save it with snappy, gzip or zstd"
        ))
    };
    let opened = File::open(path).map_err(|cause| Error::reading(path, cause))?;
    let table = guarded(|| SerializedFileReader::new(opened)).map_err(unreadable)?;
    let schema = table.metadata().file_metadata().schema();
    let columns = if schema.is_group() { schema.get_fields() } else { &[] };
    let names: Vec<_> = columns.iter().map(|column| column.name()).collect();
    let selected = select(&names, |index| has_values(table.metadata(), names[index]), reader)?;
    let fields = selected.into_iter().map(|index| Arc::clone(&columns[index])).collect();
    let projection = || Type::group_type_builder(schema.name()).with_fields(fields).build();
    let mut rows = guarded(|| table.get_row_iter(Some(projection()?))).map_err(unreadable)?;
    for number in 1.. {
        let Some(row) = guarded(|| rows.next().transpose()).map_err(unreadable)? else { break };
        let field = |(name, stored): (&String, &Stored)| match guarded(|| Ok::<_, Error>(json(stored))) {
            Ok(value) => Field::new(name, Cell::from(&value)),
            Err(_) => Field::new(name, Cell::Broken("a date that is out of range".into())),
        };
        reader.push(Record::new(row.get_column_iter().map(field).collect(), file.row(number)))?;
    }
    Ok(())
}

/// False only if the file's statistics say that the column is all nulls.
fn has_values(metadata: &ParquetMetaData, name: &str) -> bool {
    let chunks = metadata.row_groups().iter().flat_map(|group| group.columns());
    let mut own = chunks.filter(|chunk| chunk.column_path().parts().first().is_some_and(|first| first == name));
    own.any(|chunk| chunk.statistics().and_then(|counts| counts.null_count_opt()) != Some(chunk.num_values() as u64))
}

fn json(stored: &Stored) -> Value {
    match stored {
        Stored::Float16(number) => float(number.to_f32()),
        Stored::Float(number) => float(*number),
        Stored::Group(row) => row.get_column_iter().map(|(name, stored)| (name.clone(), json(stored))).collect(),
        Stored::ListInternal(list) => list.elements().iter().map(json).collect(),
        Stored::MapInternal(map) => {
            let name = |key: Value| key.as_str().map_or_else(|| key.to_string(), String::from);
            map.entries().iter().map(|(key, value)| (name(json(key)), json(value))).collect()
        }
        other => other.to_json_value(),
    }
}
