//! A suite's folder: its one writer, and the results that it keeps.

use std::path::{Path, PathBuf};

use serde_json::{Value, json};
use tacit::internal::FORMAT;
use tacit_core::storage::{self, FolderLock};
use tacit_core::{Result, require, stable_hash};

use crate::options::Options;
use crate::results::Results;

const RESULTS: &str = "results.json";
const TABLES: &str = "results.md";
const REPORT: &str = "report.html";
const FIX: &str = "run the suite again";

pub struct SuiteFolder {
    lock: FolderLock,
    /// What the suite is run on.
    subject: Value,
}

impl SuiteFolder {
    /// Locks `wanted`. If that holds the results on another file, task or model, it locks a subfolder instead.
    pub fn take(wanted: &Path, options: &Options) -> Result<Self> {
        let full =
            |name: &String| Path::new(name).canonicalize().map_or(name.clone(), |path| path.display().to_string());
        let subject = json!({
            "data": options.data.as_ref().map(full), "task": options.task, "model": options.model.as_ref().map(full),
        });
        let is_ours = |folder: &Path| {
            let stored = storage::read_json(&folder.join(RESULTS), FIX).ok()?;
            // Results without a subject name it only in a comparison's title.
            let title = stored["results"][0]["table"].as_str().and_then(|title| title.strip_prefix("On "));
            let named = options.data.as_ref().or(options.task.as_ref()).filter(|_| !options.methods.is_empty());
            Some(
                stored.get("subject").map_or(named.is_none_or(|name| title == Some(name)), |theirs| *theirs == subject),
            )
        };
        let own = wanted.join(subfolder(options, &subject));
        let lock = match FolderLock::try_acquire(wanted)? {
            None if options.out.is_some() => return Err(FolderLock::busy(wanted)),
            Some(lock) if options.overwrite && options.out.is_some() && !own.exists() => lock,
            Some(lock) if is_ours(wanted).unwrap_or(!own.exists()) => lock,
            _ => {
                log::info!(
                    "{} belongs to another comparison, so this one goes into {}",
                    wanted.display(),
                    own.display()
                );
                FolderLock::acquire(&own)?
            }
        };
        storage::clear_drafts(lock.folder(), |name| {
            [RESULTS, TABLES, REPORT, "best.toml"].contains(&name)
                || name.starts_with("tuning-")
                || name.starts_with("plot-")
        })?;
        Ok(Self { lock, subject })
    }

    pub fn path(&self) -> &Path {
        self.lock.folder()
    }

    pub fn report(&self) -> PathBuf {
        self.path().join(REPORT)
    }

    pub fn store_tuning(&self, markdown: &str, trials: &impl serde::Serialize) -> Result<()> {
        self.store(&Results::new(markdown.into(), json!({"format": FORMAT, "trials": trials})))
    }

    pub fn store(&self, results: &Results) -> Result<()> {
        let mut stored = results.stored.clone();
        stored["subject"] = self.subject.clone();
        stored["tables_checksum"] = storage::checksum(results.markdown.as_bytes()).into();
        storage::write(&self.path().join(TABLES), &results.markdown)?;
        storage::write_json(&self.path().join(RESULTS), &stored)
    }
}

/// Two files may have one name, so it ends in a hash of the whole subject.
fn subfolder(options: &Options, subject: &Value) -> String {
    let name = options.data.iter().chain(&options.task).chain(&options.model).next().map_or("default", String::as_str);
    let stem = Path::new(name).file_stem().unwrap_or_default().to_string_lossy();
    let plain: String =
        stem.chars().take(40).map(|symbol| if symbol.is_alphanumeric() { symbol } else { '-' }).collect();
    format!("on-{plain}-{:08x}", stable_hash(subject.to_string().as_bytes()) as u32)
}

/// A finished suite's results, and its tables as Markdown.
pub fn read(folder: &Path) -> Result<(Value, String)> {
    let path = folder.join(RESULTS);
    require!(
        path.is_file(),
        "{} is neither a run nor a finished suite; give the folder that train or bench wrote",
        folder.display()
    );
    let results = storage::read_json(&path, FIX)?;
    storage::require_format(&path, &results["format"], FORMAT)?;
    let path = folder.join(TABLES);
    let tables = std::fs::read(&path).unwrap_or_default();
    require!(
        results.get("tables_checksum").is_none_or(|stored| *stored == storage::checksum(&tables)),
        "{} is missing or damaged (its checksum does not match); {FIX}",
        path.display()
    );
    Ok((results, String::from_utf8_lossy(&tables).into()))
}
