use std::fs::File;
use std::path::Path;

use parquet::file::reader::{FileReader, SerializedFileReader};
use tacit_core::{Error, Result};

use super::{MAX_ROW_BYTES, Place, Sink, json};
use crate::DataConfig;

pub fn read(path: &Path, file: &Place, config: &DataConfig, sink: Sink<'_>) -> Result<()> {
    let unreadable = |cause| {
        file.error(format_args!(
            "cannot read this as Parquet ({cause}); fetch it again, or save it with snappy, gzip or zstd"
        ))
    };
    let reader = SerializedFileReader::new(File::open(path).map_err(|cause| Error::reading(path, cause))?)
        .map_err(unreadable)?;
    for (row, number) in reader.get_row_iter(None).map_err(unreadable)?.zip(1..) {
        let object = row.map_err(unreadable)?.to_json_value().to_string();
        if object.len() > MAX_ROW_BYTES {
            return Err(file.row(number).too_large());
        }
        json::read_object(object.as_bytes(), &file.row(number), config, sink)?;
    }
    Ok(())
}
