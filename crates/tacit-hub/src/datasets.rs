use std::path::PathBuf;

use reqwest::Method;
use serde::Deserialize;
use sha2::Sha256;
use tacit_core::{Error, Result, require};

use crate::download::{self, hash_file, hex};
use crate::hub::{Hub, is_plain, variable};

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
            if hash_file(&path, &mut digest).is_ok() && sha256.as_ref().is_none_or(|expected| *expected == hex(digest))
            {
                continue;
            }
            log::info!("fetching {name} of {} ({}; licence: {})", self.name, self.credit, self.licence);
            let reached = if hub.offline { Err("HF_HUB_OFFLINE is set".into()) } else { hub.request(Method::GET, url) };
            let response = reached.and_then(|response| {
                if response.status().is_success() { Ok(response) } else { Err(response.status().to_string()) }
            });
            let response = response.map_err(|cause| {
                Error::Input(format!("cannot fetch {url} ({cause}); check the network, or give --data a copy of it"))
            })?;
            download::save(response, &path, sha256.as_deref(), hub.display.as_ref())?;
        }
        Ok(folder)
    }
}
