//! The data files in a folder.

use std::path::{Path, PathBuf};

use tacit_core::storage::{self, MANIFEST};
use tacit_core::{Error, Result};

const EXTENSIONS: [&str; 11] =
    ["jsonl", "ndjson", "json", "csv", "tsv", "parquet", "arrow", "xlsx", "xlsm", "txt", "text"];
/// The starts of the names of files that describe data, and of the lock that Excel keeps beside an open workbook.
const ABOUT_DATA: [&str; 5] = ["readme", "license", "licence", "dataset_info", "~$"];

/// In lower case, and without a `.gz`.
pub fn extension(path: &Path) -> String {
    let name = path.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    name.trim_end_matches(".gz").rsplit_once('.').map_or("", |(_, extension)| extension).into()
}

/// The shards that `save_to_disk` lists in its `state.json`. Other Arrow files beside them are its caches.
fn saved_shards(folder: &Path) -> Option<Vec<PathBuf>> {
    let state: serde_json::Value = std::fs::read_to_string(folder.join("state.json")).ok()?.parse().ok()?;
    let shard = |listed: &serde_json::Value| Some(folder.join(Path::new(listed["filename"].as_str()?).file_name()?));
    state["_data_files"].as_array()?.iter().map(shard).collect()
}

pub fn files_in(folder: &Path) -> Result<Vec<PathBuf>> {
    if let Some(shards) = saved_shards(folder) {
        return Ok(shards);
    }
    let entries = std::fs::read_dir(folder).and_then(Iterator::collect::<std::io::Result<Vec<_>>>);
    let mut entries = entries.map_err(|cause| Error::reading(folder, cause))?;
    let mut files = Vec::new();
    entries.sort_by_key(std::fs::DirEntry::file_name);
    for entry in entries {
        let path = entry.path();
        let name = entry.file_name().to_string_lossy().to_lowercase();
        if name.starts_with('.') || ["__macosx", "dataset_dict.json"].contains(&name.as_str()) {
            continue;
        } else if name == MANIFEST && storage::is_sealed(&path) {
            storage::verify_manifest(folder)?;
        } else if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
            files.extend(files_in(&path)?);
        } else if EXTENSIONS.contains(&extension(&path).as_str())
            && !ABOUT_DATA.iter().any(|start| name.starts_with(start))
        {
            files.push(path);
        } else if !["png", "jpg", "jpeg", "webp"].contains(&extension(&path).as_str()) {
            log::warn!("skipped {}, which is no data file", path.display());
        }
    }
    Ok(files)
}
