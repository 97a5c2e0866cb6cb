//! A model's files on the hub, through the cache that Hugging Face's own tools use.
//!
//! The `hf-hub` crate gives the cache's layout and the token. Its downloader is not used: it reads
//! a file's commit from a ranged request, which mirrors answer without one, and checks no checksum.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hf_hub::{Cache, Repo, RepoType};
use reqwest::blocking::{Client, Response};
use reqwest::{Method, StatusCode, redirect};
use tacit_core::{Error, Result, require};

use crate::download::{self, Display, Transfer, causes};

/// Where models are fetched from and kept.
#[derive(Clone)]
#[non_exhaustive]
pub struct Hub {
    /// The server. `HF_ENDPOINT`, or Hugging Face's.
    pub endpoint: String,
    /// The cache. `HF_HUB_CACHE`, or `hub` in `HF_HOME`, or the standard place.
    pub cache: PathBuf,
    /// For gated and private models. `HF_TOKEN`, or what `hf auth login` stored.
    pub token: Option<String>,
    /// Whether to use the cache alone. `HF_HUB_OFFLINE`.
    pub offline: bool,
    /// The longest wait for a stalled server. `HF_HUB_DOWNLOAD_TIMEOUT`, or 30 seconds.
    pub timeout: Duration,
    pub(crate) display: Option<Display>,
}

/// One commit of a model on the hub.
#[derive(Clone)]
pub struct Snapshot {
    hub: Hub,
    id: String,
    pub commit: String,
}

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn is_hex(text: &str, length: usize) -> bool {
    text.len() == length && text.bytes().all(|byte| byte.is_ascii_hexdigit())
}

/// Whether a name is safe as a part of both a path and a URL.
pub fn is_plain(part: &str) -> bool {
    !part.is_empty()
        && !part.starts_with('.')
        && part.chars().all(|character| character.is_ascii_alphanumeric() || "-_.".contains(character))
}

impl Hub {
    /// The settings that the `HF_*` variables give.
    pub fn from_env() -> Self {
        let xdg = variable("XDG_CACHE_HOME").filter(|_| variable("HF_HOME").is_none());
        let home = xdg.map_or_else(Cache::from_env, |xdg| Cache::new(PathBuf::from(xdg).join("huggingface/hub")));
        let seconds = variable("HF_HUB_DOWNLOAD_TIMEOUT").and_then(|seconds| seconds.parse().ok());
        Self {
            endpoint: variable("HF_ENDPOINT").unwrap_or("https://huggingface.co".into()),
            cache: variable("HF_HUB_CACHE").map_or(home.path().clone(), PathBuf::from),
            token: variable("HF_TOKEN").or_else(|| home.token()),
            offline: variable("HF_HUB_OFFLINE")
                .is_some_and(|value| ["1", "on", "yes", "true"].contains(&value.to_lowercase().as_str())),
            timeout: Duration::from_secs(seconds.unwrap_or(30)),
            display: None,
        }
    }

    /// Calls `display` as a download proceeds.
    pub fn with_progress(self, display: impl Fn(Transfer<'_>) + Send + Sync + 'static) -> Self {
        Self { display: Some(Arc::new(display)), ..self }
    }

    /// Sends a request. Only the hub's own endpoint gets the token.
    pub(crate) fn request(&self, method: Method, url: &str) -> Result<Response, String> {
        // A large file's commit and checksum are on the redirect to its store, so HEAD stops there.
        let stays = method == Method::HEAD;
        let policy = redirect::Policy::custom(move |attempt| {
            let leaves = attempt.url().origin() != attempt.previous()[0].origin();
            if (stays && leaves) || attempt.previous().len() > 10 { attempt.stop() } else { attempt.follow() }
        });
        let client = Client::builder()
            .redirect(policy)
            .timeout(self.timeout)
            .user_agent(concat!("tacit/", env!("CARGO_PKG_VERSION")))
            .build();
        let request = client.map_err(|cause| causes(&cause))?.request(method, url);
        let token = self.token.iter().filter(|_| url.starts_with(&format!("{}/", self.endpoint.trim_end_matches('/'))));
        token.fold(request, |request, token| request.bearer_auth(token)).send().map_err(|cause| causes(&cause))
    }

    /// The commit that `revision` names; an empty one is `main`. Without a network, the cached one.
    pub(crate) fn snapshot(&self, id: &str, revision: &str) -> Result<Snapshot> {
        require!(
            id.split('/').count() <= 2 && id.split('/').all(is_plain),
            "{id} is neither a folder nor a model's id; write one as owner/name"
        );
        let revision = if revision.is_empty() { "main" } else { revision };
        require!(revision.split('/').all(is_plain), "{revision:?} is no revision; give a branch, a tag or a commit");
        let mut snapshot = Snapshot { hub: self.clone(), id: id.into(), commit: revision.into() };
        if is_hex(revision, 40) {
            return Ok(snapshot);
        }
        let reached = if self.offline {
            Err("HF_HUB_OFFLINE is set".into())
        } else {
            self.request(Method::HEAD, &snapshot.url("config.json"))
        };
        match reached {
            Ok(response) => {
                let absent = || {
                    Error::Input(format!(
                        "the hub has no model {id} with a config.json at {revision}, \
                         and there is no such folder; check the name"
                    ))
                };
                let response = snapshot.found(response)?.ok_or_else(absent)?;
                let commit = header(&response, "x-repo-commit").filter(|commit| is_hex(commit, 40));
                snapshot.commit = commit.ok_or_else(|| {
                    Error::Input(format!("{} names no commit for {id}; check HF_ENDPOINT", self.endpoint))
                })?;
                let cache = Cache::new(self.cache.clone()).repo(Repo::with_revision(
                    id.into(),
                    RepoType::Model,
                    revision.into(),
                ));
                cache.create_ref(&snapshot.commit).map_err(|cause| Error::writing(&self.cache, cause))?;
            }
            Err(cause) => {
                let cached = std::fs::read_to_string(snapshot.folder().join("refs").join(revision))
                    .ok()
                    .filter(|commit| is_hex(commit.trim(), 40));
                snapshot.commit = cached.ok_or_else(|| snapshot.unreachable(&cause))?.trim().into();
                snapshot.hub.offline = true;
                log::info!("using the cached {id}, as the hub is out of reach ({cause})");
            }
        }
        Ok(snapshot)
    }
}

fn header(response: &Response, name: &str) -> Option<String> {
    Some(response.headers().get(name)?.to_str().ok()?.trim_start_matches("W/").trim_matches('"').into())
}

impl Snapshot {
    fn folder(&self) -> PathBuf {
        self.hub.cache.join(Repo::model(self.id.clone()).folder_name())
    }

    fn url(&self, name: &str) -> String {
        format!(
            "{}/{}/resolve/{}/{name}",
            self.hub.endpoint.trim_end_matches('/'),
            self.id,
            self.commit.replace('/', "%2F")
        )
    }

    fn unreachable(&self, cause: &str) -> Error {
        Error::Input(format!(
            "{} is not in the cache and the hub is out of reach ({cause}); check the network, or give a folder",
            self.id
        ))
    }

    fn found(&self, response: Response) -> Result<Option<Response>> {
        let id = &self.id;
        let status = response.status();
        let is_denied = [StatusCode::UNAUTHORIZED, StatusCode::FORBIDDEN].contains(&status);
        require!(
            !is_denied,
            "{id} is gated, private or absent ({status}); check the name, accept its terms on the hub, and set HF_TOKEN"
        );
        require!(
            status == StatusCode::NOT_FOUND || status.as_u16() < 400,
            "the hub answered {status} for {id}; try again later"
        );
        Ok((status != StatusCode::NOT_FOUND).then_some(response))
    }

    /// The cached path of a file, fetched if need be; `None` if the model has no such file.
    pub fn file(&self, name: &str) -> Result<Option<PathBuf>> {
        let [path, absent] =
            ["snapshots", ".no_exist"].map(|kind| self.folder().join(kind).join(&self.commit).join(name));
        if path.is_file() || absent.exists() || self.hub.offline {
            return Ok(path.is_file().then_some(path));
        }
        let ask =
            |method| self.found(self.hub.request(method, &self.url(name)).map_err(|cause| self.unreachable(&cause))?);
        let Some(about) = ask(Method::HEAD)? else {
            // The marker file only saves a request next time, so failing to write it is no error.
            let _ = absent.parent().map(std::fs::create_dir_all).map(|_| std::fs::write(&absent, ""));
            return Ok(None);
        };
        let checksum = header(&about, "x-linked-etag").or_else(|| header(&about, "etag")).filter(|tag| is_hex(tag, 64));
        let body = ask(Method::GET)?.filter(|response| response.status() == StatusCode::OK);
        let body = body.ok_or_else(|| {
            Error::Input(format!("the hub lists {name} of {} but does not send it; try again later", self.id))
        })?;
        download::save(body, &path, checksum.as_deref(), self.hub.display.as_ref())?;
        Ok(Some(path))
    }
}
