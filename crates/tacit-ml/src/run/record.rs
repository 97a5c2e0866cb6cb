//! What a finished run leaves for a suite and a report.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tacit_core::Result;

use super::folder::RESULT;
use crate::recipe::resolved::FORMAT;

/// The file `result.json`, with every key that it was written with.
#[derive(Serialize, Deserialize)]
pub struct Record {
    format: i64,
    /// In a suite, all that the run was asked for: its recipe, budget and device.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub job: String,
    /// The threads that it was trained on.
    pub threads: usize,
    /// What `train` reported.
    #[serde(flatten)]
    pub figures: Value,
}

impl Record {
    /// Marks the run in `folder` as finished.
    pub fn write(folder: &Path, job: String, figures: &Value) -> Result<()> {
        let record = Self { format: FORMAT, job, threads: rayon::current_num_threads(), figures: figures.clone() };
        tacit_train::write_atomically(&folder.join(RESULT), format!("{:#}\n", json!(record)))
    }

    /// `None` if the run has not finished, or the file is damaged or of a later format.
    pub fn read(folder: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(folder.join(RESULT)).ok()?)
            .ok()
            .filter(|record: &Self| record.format == FORMAT)
    }

    /// A run that trains on is no longer finished.
    pub(crate) fn remove(folder: &Path) {
        let _ = std::fs::remove_file(folder.join(RESULT));
    }
}
