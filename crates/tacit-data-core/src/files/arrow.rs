//! Arrow's IPC stream, which `save_to_disk` of Hugging Face's `datasets` writes.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use arrow_array::cast::AsArray;
use arrow_array::types::{
    Float16Type, Float32Type, Float64Type, Int8Type, Int16Type, Int32Type, Int64Type, UInt8Type, UInt16Type,
    UInt32Type, UInt64Type,
};
use arrow_array::{Array, RecordBatch};
use arrow_buffer::Buffer;
use arrow_ipc::reader::StreamDecoder;
use arrow_schema::DataType;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::Value;
use tacit_core::{Error, Result};

use super::cell::{Cell, Field, Record};
use super::columnar::{float, select};
use super::guard::guarded;
use super::reader::Reader;
use super::row::MAX_ROW_BYTES;

const CHUNK: u64 = 1 << 20;

pub fn read(path: &Path, reader: &mut Reader<'_>) -> Result<()> {
    let file = reader.file.clone();
    let unreadable =
        |cause| file.error(format_args!("cannot read this as an Arrow stream ({cause}); save it again, or as Parquet"));
    let mut source = File::open(path).map_err(|cause| Error::reading(path, cause))?;
    // This decoder takes no more memory than the file has bytes, whatever lengths the file claims.
    let mut decoder = StreamDecoder::new();
    let mut count = 0;
    loop {
        let mut chunk = Vec::new();
        if source.by_ref().take(CHUNK).read_to_end(&mut chunk).map_err(|cause| Error::reading(path, cause))? == 0 {
            return guarded(|| decoder.finish()).map_err(unreadable);
        }
        let mut chunk = Buffer::from(chunk);
        while !chunk.is_empty() {
            if let Some(batch) = guarded(|| decoder.decode(&mut chunk)).map_err(unreadable)? {
                read_batch(&batch, count, reader)?;
                count += batch.num_rows() as u64;
            }
        }
    }
}

fn read_batch(batch: &RecordBatch, before: u64, reader: &mut Reader<'_>) -> Result<()> {
    let names: Vec<_> = batch.schema_ref().fields().iter().map(|field| field.name().as_str()).collect();
    let has_values = |index: usize| {
        batch.column(index).data_type() != &DataType::Null && batch.column(index).null_count() < batch.num_rows()
    };
    let mut selected = select(&names, has_values, reader)?;
    selected.retain(|&index| has_values(index));
    for row in (0..batch.num_rows()).take_while(|_| !selected.is_empty()) {
        let field = |&index: &usize| {
            let value = guarded(|| json(batch.column(index), row));
            Field::new(names[index], value.map_or_else(Cell::Broken, |value| Cell::from(&value)))
        };
        let place = reader.file.row(before + row as u64 + 1);
        reader.push(Record::new(selected.iter().map(field).collect(), place))?;
    }
    Ok(())
}

/// The error says what the array holds instead.
fn json(array: &dyn Array, row: usize) -> Result<Value, String> {
    let list = |items: &dyn Array| match items.len() {
        0..=MAX_ROW_BYTES => (0..items.len()).map(|item| json(items, item)).collect(),
        _ => Err("a list that is too long".to_owned()),
    };
    Ok(match array.data_type() {
        _ if array.is_null(row) => Value::Null,
        DataType::Null => Value::Null,
        DataType::Boolean => array.as_boolean().value(row).into(),
        DataType::Int8 => array.as_primitive::<Int8Type>().value(row).into(),
        DataType::Int16 => array.as_primitive::<Int16Type>().value(row).into(),
        DataType::Int32 => array.as_primitive::<Int32Type>().value(row).into(),
        DataType::Int64 => array.as_primitive::<Int64Type>().value(row).into(),
        DataType::UInt8 => array.as_primitive::<UInt8Type>().value(row).into(),
        DataType::UInt16 => array.as_primitive::<UInt16Type>().value(row).into(),
        DataType::UInt32 => array.as_primitive::<UInt32Type>().value(row).into(),
        DataType::UInt64 => array.as_primitive::<UInt64Type>().value(row).into(),
        DataType::Float16 => float(array.as_primitive::<Float16Type>().value(row).to_f32()),
        DataType::Float32 => float(array.as_primitive::<Float32Type>().value(row)),
        DataType::Float64 => array.as_primitive::<Float64Type>().value(row).into(),
        DataType::Utf8 => array.as_string::<i32>().value(row).into(),
        DataType::LargeUtf8 => array.as_string::<i64>().value(row).into(),
        DataType::Utf8View => array.as_string_view().value(row).into(),
        DataType::Binary => BASE64_STANDARD.encode(array.as_binary::<i32>().value(row)).into(),
        DataType::LargeBinary => BASE64_STANDARD.encode(array.as_binary::<i64>().value(row)).into(),
        DataType::List(_) => list(&array.as_list::<i32>().value(row))?,
        DataType::LargeList(_) => list(&array.as_list::<i64>().value(row))?,
        DataType::FixedSizeList(..) => list(&array.as_fixed_size_list().value(row))?,
        DataType::Struct(fields) => {
            // A field that cannot be read may well be unused, so it only names its type.
            let value =
                |column: &dyn Array| json(column, row).unwrap_or_else(|what| serde_json::json!({"unreadable": what}));
            let columns = array.as_struct().columns();
            fields.iter().zip(columns).map(|(field, column)| (field.name().clone(), value(column))).collect()
        }
        DataType::Dictionary(..) => {
            let dictionary = array.as_any_dictionary();
            json(dictionary.values(), json(dictionary.keys(), row)?.as_u64().unwrap_or_default() as usize)?
        }
        other => return Err(format!("values of the type {other}, and no text or numbers")),
    })
}
