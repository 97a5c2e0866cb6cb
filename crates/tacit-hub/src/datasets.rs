use std::path::PathBuf;

use serde::Deserialize;
use sha2::Sha256;
use tacit_core::{Error, Result, require, storage};

use crate::download::Download;
use crate::hub::{Hub, Setback, is_plain, variable};
use crate::transfer::{hash_file, hex};

/// Public data sets that can be fetched by name.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct Catalogue {
    /// The sets.
    pub sets: Vec<PublicSet>,
}

/// One public data set.
#[derive(Clone, Debug, Deserialize)]
#[non_exhaustive]
pub struct PublicSet {
    /// What `--data` calls it.
    pub name: String,
    /// Its licence.
    pub licence: String,
    /// Who made it.
    pub credit: String,
    /// Its number of examples.
    pub rows: usize,
    files: Vec<PublicFile>,
}

#[derive(Clone, Debug, Deserialize)]
struct PublicFile {
    name: String,
    url: String,
    sha256: Option<String>,
}

impl Catalogue {
    /// The built-in catalogue, or the TOML file that `TACIT_DATASETS` names.
    pub fn from_env() -> Result<Self> {
        let Some(path) = variable("TACIT_DATASETS").map(PathBuf::from) else {
            return Ok(toml::from_str(include_str!("../datasets.toml")).expect("the catalogue is valid"));
        };
        let text = std::fs::read_to_string(&path).map_err(|cause| Error::reading(&path, cause))?;
        toml::from_str(&text).map_err(|cause| Error::Input(format!("{}: {cause}", path.display())))
    }
}

impl PublicSet {
    /// The names of its files.
    pub fn file_names(&self) -> impl Iterator<Item = &str> {
        self.files.iter().map(|file| file.name.as_str())
    }

    /// The folder of its files, beside the hub's cache. A file that is missing or altered is fetched.
    pub fn fetch(&self, hub: &Hub) -> Result<PathBuf> {
        let names = self.files.iter().map(|file| &file.name).chain([&self.name]);
        require!(
            names.into_iter().all(|name| is_plain(name)),
            "the names of {} may hold only letters, digits and -_.",
            self.name
        );
        let folder = hub.cache.with_file_name("assets").join("tacit").join(&self.name);
        for PublicFile { name, url, sha256 } in &self.files {
            let path = folder.join(name);
            let mut digest = Sha256::default();
            if hash_file(&path, &mut digest).is_ok() {
                if sha256.as_ref().is_none_or(|expected| *expected == hex(digest)) {
                    continue;
                }
                storage::remove(&path)?;
            }
            log::info!("fetching {name} of {} ({}; licence: {})", self.name, self.credit, self.licence);
            // Beside the set's folder, every file of which is read as data.
            let partial = folder.with_file_name(format!(".{}-{name}.incomplete", self.name));
            let download = Download { url, path: &path, partial: &partial, sha256: sha256.as_deref() };
            download.fetch(hub).map_err(|setback| match setback {
                Setback::Fatal(error) => error,
                cause => Error::Input(format!(
                    "cannot fetch {url} ({cause}); check the network, or give --data a copy of it"
                )),
            })?;
        }
        Ok(folder)
    }
}
