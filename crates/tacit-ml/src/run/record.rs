//! What a finished run leaves for a suite and a report.

use std::fs;
use std::path::Path;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use tacit_core::{Error, Result, require, storage};

use super::folder::{METRICS, PREVIOUS_RESULT, RESULT};
use crate::recipe::resolved::FORMAT;

const FIX: &str = "write it again with `tacit train --resume`";

/// The file `result.json`, with every key that it was written with.
#[derive(Serialize, Deserialize)]
pub struct Record {
    format: i64,
    /// In a suite, all that the run was asked for: its recipe, budget and device.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub job: String,
    /// The threads that it was trained on.
    pub threads: usize,
    /// The length and the checksum of the log of metrics, when the run finished.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    metrics_file: Option<(usize, String)>,
    /// What `train` reported.
    #[serde(flatten)]
    pub figures: Value,
}

impl Record {
    /// Marks the run in `folder` as finished.
    pub fn write(folder: &Path, job: String, figures: &Value) -> Result<()> {
        let threads = rayon::current_num_threads();
        Self { format: FORMAT, job, threads, metrics_file: None, figures: figures.clone() }.store(folder)?;
        storage::remove(&folder.join(PREVIOUS_RESULT))
    }

    /// Writes it into an export, without paths or single examples' scores.
    pub(crate) fn write_exported(mut self, folder: &Path) -> Result<()> {
        self.job.clear();
        self.figures.as_object_mut().into_iter().for_each(|all| all.retain(|_, it| !it.is_string() && !it.is_array()));
        self.store(folder)
    }

    fn store(mut self, folder: &Path) -> Result<()> {
        self.metrics_file = fs::read(folder.join(METRICS)).ok().map(|bytes| (bytes.len(), storage::checksum(&bytes)));
        storage::write_json(&folder.join(RESULT), &json!(self))
    }

    /// `None` if the run has not finished. It is an error if the file is damaged or of a later format.
    pub fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(RESULT);
        if !path.exists() {
            return Ok(None);
        }
        let shown = path.display();
        let stored = storage::read_json(&path, FIX)?;
        storage::require_format(&path, &stored["format"], FORMAT)?;
        serde_json::from_value(stored)
            .map(Some)
            .map_err(|cause| Error::Input(format!("{shown} is damaged ({cause}); {FIX}")))
    }

    /// Refuses a log of metrics that has changed since the run finished.
    pub fn verify_metrics(&self, folder: &Path) -> Result<()> {
        let Some((length, checksum)) = &self.metrics_file else { return Ok(()) };
        let path = folder.join(METRICS);
        let bytes = fs::read(&path).map_err(|cause| Error::reading(&path, cause))?;
        let is_whole = bytes.get(..*length).is_some_and(|logged| storage::checksum(logged) == *checksum);
        require!(is_whole, "{} is damaged (its checksum does not match)", path.display());
        Ok(())
    }

    /// A run that trains on is no longer finished. Says whether it was.
    pub(crate) fn set_aside(folder: &Path) -> Result<bool> {
        let is_finished = folder.join(RESULT).exists();
        if is_finished {
            storage::rename(&folder.join(RESULT), &folder.join(PREVIOUS_RESULT))?;
        }
        Ok(is_finished)
    }

    pub(crate) fn put_back(folder: &Path) -> Result<()> {
        storage::rename(&folder.join(PREVIOUS_RESULT), &folder.join(RESULT))
    }
}
