//! A model's files on the hub, through the cache that Hugging Face's own tools use.
//!
//! The `hf-hub` crate is not used: it reads a file's commit from a ranged request, which mirrors answer without one,
//! and checks no checksum.

use std::fs;
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use reqwest::blocking::Response;
use reqwest::{Method, StatusCode};
use tacit_core::{Error, Result, require, storage};

use crate::download::Download;
use crate::hub::{Hub, Setback, header, is_plain};

/// One commit of a model on the hub.
#[derive(Clone)]
pub struct Snapshot {
    hub: Hub,
    id: String,
    pub commit: String,
    /// Why the hub is no longer asked, once the cache has stood in for it.
    given_up: Arc<OnceLock<String>>,
}

fn is_hex(text: &str, length: usize) -> bool {
    text.len() == length && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

impl Snapshot {
    /// The commit that `revision` names; an empty one is `main`. If the hub does not say, the cached one.
    pub fn open(id: &str, revision: &str, hub: &Hub) -> Result<Self> {
        require!(
            id.split('/').count() <= 2 && id.split('/').all(is_plain),
            "{id} is neither a folder nor a model's id; write one as owner/name"
        );
        let revision = if revision.is_empty() { "main" } else { revision };
        require!(revision.split('/').all(is_plain), "{revision:?} is no revision; give a branch, a tag or a commit");
        let named = Self { hub: hub.clone(), id: id.into(), commit: revision.into(), given_up: Arc::default() };
        if is_hex(revision, 40) {
            return Ok(named);
        }
        let reference = named.folder().join("refs").join(revision);
        let cached = fs::read_to_string(&reference).ok().filter(|commit| is_hex(commit.trim(), 40));
        let cached = cached.map(|commit| Self { commit: commit.trim().into(), ..named.clone() });
        let response = match (named.ask("config.json", cached.as_ref().is_some_and(Self::has_weights)), &cached) {
            (Err(setback), Some(cached)) if cached.may_stand_in(&setback) => {
                cached.give_up(&setback);
                return Ok(cached.clone());
            }
            (response, _) => response.map_err(|setback| named.explained(setback))?,
        };
        let response = response.ok_or_else(|| {
            Error::Input(format!(
                "the hub has no model {id} with a config.json at {revision}, and there is no such folder; check the name"
            ))
        })?;
        let commit = header(&response, "x-repo-commit").filter(|commit| is_hex(commit, 40));
        let commit = commit
            .ok_or_else(|| Error::Input(format!("{} names no commit for {id}; check HF_ENDPOINT", hub.endpoint)))?;
        let newest = Self { commit, ..named };
        if cached.as_ref().is_some_and(|cached| cached.commit == newest.commit) {
            return Ok(newest);
        }
        match (storage::write(&reference, &newest.commit), cached) {
            (Err(error), Some(cached)) if !newest.has_weights() && cached.has_weights() => {
                log::warn!("{id} has a newer commit, but the cached one is used: {error}");
                Ok(cached)
            }
            // Without the reference, only a later offline use of this name suffers.
            _ => Ok(newest),
        }
    }

    /// The cached path of a file, fetched if need be; `None` if the model has no such file.
    pub fn file(&self, name: &str) -> Result<Option<PathBuf>> {
        let path = self.path("snapshots", name);
        let absent = self.path(".no_exist", name);
        if path.is_file() || absent.exists() || self.given_up.get().is_some() {
            return Ok(path.is_file().then_some(path));
        }
        let about = match self.ask(name, self.has_weights()) {
            // `snapshot_download` marks no file as absent, so in its snapshot each missing file is asked for.
            Err(setback) if self.may_stand_in(&setback) => {
                self.give_up(&setback);
                return Ok(None);
            }
            about => about.map_err(|setback| self.explained(setback))?,
        };
        let Some(about) = about else {
            // The marker file only saves a request next time, so failing to write it is no error.
            let _ = absent.parent().map(fs::create_dir_all).map(|_| fs::write(&absent, ""));
            return Ok(None);
        };
        let checksum = header(&about, "x-linked-etag").or_else(|| header(&about, "etag")).filter(|tag| is_hex(tag, 64));
        let partial =
            self.folder().join("blobs").join(format!("{}-{}.incomplete", self.commit, name.replace('/', "--")));
        let download = Download { url: &self.url(name), path: &path, partial: &partial, sha256: checksum.as_deref() };
        match download.fetch(&self.hub) {
            Ok(()) => Ok(Some(path)),
            Err(Setback::Fatal(error @ Error::Failure(_))) => Err(Error::Input(format!(
                "{name} is not in the cache and cannot be put there ({error}); set HF_HUB_CACHE to a folder of your own"
            ))),
            Err(setback) => Err(self.explained(setback)),
        }
    }

    /// For a file that the model must have: why it could not be fetched, if it was not asked for.
    pub fn unfetched(&self, name: &str) -> Option<Error> {
        let cause = self.given_up.get()?;
        Some(Error::Input(format!(
            "{name} is not in the cache and the hub is out of reach ({cause}); check the network, or give a folder"
        )))
    }

    fn folder(&self) -> PathBuf {
        self.hub.cache.join(format!("models--{}", self.id.replace('/', "--")))
    }

    fn path(&self, kind: &str, name: &str) -> PathBuf {
        self.folder().join(kind).join(&self.commit).join(name)
    }

    fn url(&self, name: &str) -> String {
        let endpoint = self.hub.endpoint.trim_end_matches('/');
        format!("{endpoint}/{}/resolve/{}/{name}", self.id, self.commit.replace('/', "%2F"))
    }

    /// Weights are fetched last, so a snapshot that has some has the small files too.
    fn has_weights(&self) -> bool {
        let mut entries = fs::read_dir(self.path("snapshots", "")).into_iter().flatten().flatten();
        entries.any(|entry| entry.path().extension().is_some_and(|end| end == "safetensors") && entry.path().is_file())
    }

    /// A busy hub is no reason to go on with a half-fetched snapshot, which may lack its chat template.
    fn may_stand_in(&self, setback: &Setback) -> bool {
        self.has_weights()
            || (matches!(setback, Setback::Unreached(_)) && self.path("snapshots", "config.json").is_file())
    }

    fn give_up(&self, setback: &Setback) {
        log::info!("using the cached {}, as the hub is out of reach ({setback})", self.id);
        let _ = self.given_up.set(setback.to_string());
    }

    fn ask(&self, name: &str, is_cached: bool) -> Result<Option<Response>, Setback> {
        let once = || self.hub.request(Method::HEAD, &self.url(name), 0);
        if is_cached { once() } else { self.hub.with_retries(once) }
    }

    fn explained(&self, setback: Setback) -> Error {
        let id = &self.id;
        Error::Input(match setback {
            Setback::Fatal(error) => return error,
            Setback::Unreached(cause) => {
                format!(
                    "{id} is not in the cache and the hub is out of reach ({cause}); check the network, or give a folder"
                )
            }
            Setback::Refused(status @ (StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN), _) => format!(
                "{id} is gated, private or absent ({status}); check the name, accept its terms on the hub, and set HF_TOKEN"
            ),
            Setback::Refused(status, _) => format!("the hub answered {status} for {id}; try again later"),
            Setback::Cut(..) => format!("{setback}; try again, and it goes on from there"),
        })
    }
}
