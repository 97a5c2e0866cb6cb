//! What a finished run leaves for a suite and a report.

use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tacit_core::Result;

use super::RESULT;
use crate::recipe::FORMAT;

#[derive(Serialize, Deserialize)]
pub struct Finished {
    format: i64,
    /// In a suite, all that the run was asked for: its recipe, budget and device.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub job: String,
    pub threads: usize,
    /// What `train` reported.
    #[serde(flatten)]
    pub figures: Value,
}

impl Finished {
    pub fn write(folder: &Path, job: String, figures: &Value) -> Result<()> {
        let finished = Self { format: FORMAT, job, threads: rayon::current_num_threads(), figures: figures.clone() };
        tacit_train::write_atomically(&folder.join(RESULT), format!("{:#}\n", json!(finished)))
    }

    /// `None` if the run has not finished, or the file is damaged or of a later format.
    pub fn read(folder: &Path) -> Option<Self> {
        serde_json::from_slice(&std::fs::read(folder.join(RESULT)).ok()?)
            .ok()
            .filter(|finished: &Self| finished.format == FORMAT)
    }

    /// A run that trains on is no longer finished.
    pub fn forget(folder: &Path) {
        let _ = std::fs::remove_file(folder.join(RESULT));
    }
}
