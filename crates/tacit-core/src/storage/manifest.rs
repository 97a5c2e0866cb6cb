//! One file with the checksums of others, whose formats have no place for one.

use std::collections::BTreeMap;
use std::fs::File;
use std::path::{Component, Path};

use serde_json::json;

use super::{checksum_of, read_json, require_format, write_json};
use crate::{Error, Result, require};

/// Its name.
pub const MANIFEST: &str = "checksums.json";
const FORMAT: u64 = 1;
const FIX: &str = "restore it from a copy";

/// Records the checksums of some files in `folder`. Their names have `/` between folders on every system.
pub fn write_manifest(folder: &Path, names: impl IntoIterator<Item = String>) -> Result<()> {
    let entry = |name: String| Ok((name.clone(), checksum_of_file(&folder.join(name))?));
    let files = names.into_iter().map(entry).collect::<Result<BTreeMap<_, _>>>()?;
    write_json(&folder.join(MANIFEST), &json!({"format": FORMAT, "files": files}))
}

/// Refuses a folder in which a recorded file is missing or has changed. One without a manifest passes.
pub fn verify_manifest(folder: &Path) -> Result<()> {
    verify_manifest_but(folder, None)
}

/// The same, but for one file that will not be read.
pub fn verify_manifest_but(folder: &Path, unread: Option<&str>) -> Result<()> {
    let path = folder.join(MANIFEST);
    if !path.exists() {
        return Ok(());
    }
    let manifest = read_json(&path, FIX)?;
    let shown = path.display();
    require_format(&path, &manifest["format"], FORMAT)?;
    for (name, stored) in
        manifest["files"].as_object().into_iter().flatten().filter(|file| Some(file.0.as_str()) != unread)
    {
        let is_inside = Path::new(name).components().all(|part| matches!(part, Component::Normal(_)));
        require!(is_inside, "{shown} names {name:?}, which is outside its folder; {FIX}");
        let file = folder.join(name);
        require!(file.is_file(), "{} is missing; {FIX}", file.display());
        require!(
            *stored == checksum_of_file(&file)?,
            "{} is damaged (its checksum does not match); {FIX}, or delete {shown} if you changed it on purpose",
            file.display()
        );
    }
    Ok(())
}

fn checksum_of_file(path: &Path) -> Result<String> {
    File::open(path).and_then(checksum_of).map_err(|cause| Error::reading(path, cause))
}
