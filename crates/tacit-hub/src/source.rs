//! Where a model's files are: in a folder, or on the hub.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use serde_json::Value;
use sha2::{Digest, Sha256};
use tacit_core::{Error, Result, require};

use crate::hub::{Hub, is_plain};
use crate::snapshot::Snapshot;
use crate::transfer::{hash_file, hex};

#[derive(Clone)]
pub enum Source {
    Folder(PathBuf),
    Hub(Box<Snapshot>),
}

pub fn parse(name: &str, text: &str) -> Result<Value> {
    serde_json::from_str(text)
        .map_err(|cause| Error::Input(format!("{name} is not valid JSON ({cause}); fetch it again")))
}

impl Source {
    fn file(&self, name: &str) -> Result<Option<PathBuf>> {
        match self {
            Self::Folder(folder) => Ok(Some(folder.join(name)).filter(|path| path.is_file())),
            Self::Hub(snapshot) => snapshot.file(name),
        }
    }

    pub fn text(&self, name: &str) -> Result<Option<String>> {
        let read = |path: PathBuf| std::fs::read_to_string(&path).map_err(|cause| Error::reading(&path, cause));
        Ok(self.file(name)?.map(read).transpose()?.map(|text| text.trim_start_matches('\u{feff}').into()))
    }

    /// A folder, or else a hub id at `revision`, with its full name.
    pub fn open(model: &str, revision: &str, hub: &Hub) -> Result<(String, Self)> {
        match Path::new(model).canonicalize() {
            Ok(folder) if folder.is_dir() => Ok((folder.display().to_string(), Self::Folder(folder))),
            Ok(_) => {
                Err(Error::Input(format!("{model} is a file; give the folder that holds config.json, or a model's id")))
            }
            Err(_) => Ok((model.to_owned(), Self::Hub(Snapshot::open(model, revision, hub)?.into()))),
        }
    }

    pub fn needed(&self, name: &str) -> Result<String> {
        self.text(name)?.ok_or_else(|| self.missing(name, "; save the model again with transformers"))
    }

    fn missing(&self, name: &str, rest: &str) -> Error {
        let unfetched = if let Self::Hub(snapshot) = self { snapshot.unfetched(name) } else { None };
        unfetched.unwrap_or_else(|| Error::Input(format!("{name} is missing{rest}")))
    }

    /// Its commit on the hub, or for a folder a checksum of its weights and of the files `settings`.
    pub fn revision(&self, settings: &[&str]) -> Result<String> {
        if let Self::Hub(snapshot) = self {
            return Ok(snapshot.commit.clone());
        }
        let mut digest = Sha256::default();
        self.weight_files()?.iter().try_for_each(|file| hash_file(file, &mut digest))?;
        for name in settings {
            digest.update(self.text(name)?.unwrap_or_default());
        }
        Ok(format!("sha256:{}", hex(digest)))
    }

    pub fn weight_files(&self) -> Result<Vec<PathBuf>> {
        const INDEX: &str = "model.safetensors.index.json";
        if let Some(whole) = self.file("model.safetensors")? {
            return Ok(vec![whole]);
        }
        let absent = ", and a pickle such as pytorch_model.bin is never loaded \
                      as it can run code; save the model as safetensors";
        let index = parse(INDEX, &self.text(INDEX)?.ok_or_else(|| self.missing("model.safetensors", absent))?)?;
        let shards: BTreeSet<_> = index["weight_map"]
            .as_object()
            .into_iter()
            .flatten()
            .map(|(_, shard)| shard.as_str().unwrap_or_default())
            .collect();
        require!(!shards.is_empty(), "{INDEX} has no weight_map; fetch it again");
        if let Some(stray) = shards.iter().find(|shard| !is_plain(shard) || !shard.ends_with(".safetensors")) {
            return Err(Error::Input(format!(
                "{INDEX} names {stray:?}, which is no safetensors file in its own folder; correct it"
            )));
        }
        shards.iter().map(|shard| self.file(shard)?.ok_or_else(|| self.missing(shard, "; fetch that shard"))).collect()
    }
}
