//! The files in a run's folder.

use std::fs::{self, File};
use std::path::Path;

use tacit_core::{Error, Result, require};

use crate::recipe::resolved::RECIPE;

pub const SPLITS: &str = "splits";
pub const RESULT: &str = "result.json";
/// The file in which a run logs each step and validation.
pub const METRICS: &str = "metrics.jsonl";
pub const CHECKPOINTS: &str = "checkpoints";
pub const TOKENIZER: &str = "tokenizer.json";
/// A pretrained model's files but for its weights.
pub const BASE: &str = "base";
/// What the image encoder and the text encoder made of the data.
pub const FEATURES: &str = "features.safetensors";
pub const EMBEDDINGS: &str = "embeddings.safetensors";
pub const CONTENTS: [&str; 9] = [RESULT, CHECKPOINTS, SPLITS, FEATURES, EMBEDDINGS, BASE, TOKENIZER, RECIPE, METRICS];

pub fn require_vacant(folder: &Path, overwrite: bool) -> Result<()> {
    // Other trainers use these names too, and only our own files may be replaced.
    let has_our_recipe = fs::read_to_string(folder.join(RECIPE))
        .is_ok_and(|text| ["format =", "method ="].iter().all(|key| text.lines().any(|line| line.starts_with(key))));
    let is_run = has_our_recipe && [METRICS, SPLITS].iter().all(|name| folder.join(name).exists());
    let shown = folder.display();
    match CONTENTS.iter().find(|name| folder.join(name).exists()) {
        None => Ok(()),
        Some(name) if !is_run => {
            Err(Error::Input(format!("{shown} is no run, and a run would replace its {name}; choose another --out")))
        }
        Some(_) if overwrite => require_idle(folder),
        Some(_) => Err(Error::Input(format!(
            "{shown} already holds a run; go on with --resume, replace it with --overwrite, or choose another --out"
        ))),
    }
}

/// The trainer locks the metrics while it runs.
pub fn require_idle(folder: &Path) -> Result<()> {
    let busy = File::open(folder.join(METRICS))
        .is_ok_and(|file| matches!(file.try_lock_shared(), Err(fs::TryLockError::WouldBlock)));
    require!(!busy, "another process is training in {}; stop it or use another folder", folder.display());
    Ok(())
}
