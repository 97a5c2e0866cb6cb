//! The hub's settings, which follow those of `huggingface_hub`, and requests to it.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use reqwest::blocking::{Client, Response};
use reqwest::header::{RANGE, RETRY_AFTER};
use reqwest::{Method, StatusCode, redirect};

use crate::transfer::{Display, Transfer, causes};

const RETRIES: u32 = 5;
/// The most that a server's `Retry-After` is obeyed for.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

/// Where models are fetched from and kept.
#[derive(Clone)]
#[non_exhaustive]
pub struct Hub {
    /// The server. `HF_ENDPOINT`, or Hugging Face's.
    pub endpoint: String,
    /// The cache. `HF_HUB_CACHE`, or `hub` in `HF_HOME`, or the standard place.
    pub cache: PathBuf,
    /// For gated and private models. `HF_TOKEN`, or the file `HF_TOKEN_PATH`, or what `hf auth login` stored.
    pub token: Option<String>,
    /// Whether to use the cache alone. `HF_HUB_OFFLINE`.
    pub offline: bool,
    /// The longest wait for a stalled server. `HF_HUB_DOWNLOAD_TIMEOUT`, or 30 seconds.
    pub timeout: Duration,
    /// The wait before the first of five retries, which doubles each time. Half a second.
    pub retry_wait: Duration,
    pub(crate) display: Option<Display>,
}

/// Why a request gave nothing.
pub enum Setback {
    /// No server answered.
    Unreached(String),
    /// One answered with an error other than 404, and perhaps with a time to wait.
    Refused(StatusCode, Option<Duration>),
    /// A download stopped after so many bytes.
    Cut(u64, String),
    /// Something that asking again does not mend.
    Fatal(tacit_core::Error),
}

impl Setback {
    /// A machine with no network fails to connect at once, and should not be kept waiting.
    fn may_pass(&self, was_reached: bool) -> bool {
        match self {
            Self::Unreached(_) => was_reached,
            Self::Refused(status, _) => status.is_server_error() || [408, 429].contains(&status.as_u16()),
            Self::Cut(..) => true,
            Self::Fatal(_) => false,
        }
    }
}

impl std::fmt::Display for Setback {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Unreached(cause) => write!(formatter, "{cause}"),
            Self::Refused(status, _) => write!(formatter, "{status}"),
            Self::Cut(bytes, cause) => write!(formatter, "the download was cut after {bytes} bytes: {cause}"),
            Self::Fatal(error) => write!(formatter, "{error}"),
        }
    }
}

pub fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The path in a variable, with `~` and `$NAME` expanded, which a service's or a container's settings leave as they are.
fn path_in(name: &str) -> Option<PathBuf> {
    let home = || Some(std::env::home_dir()?.to_string_lossy().into_owned());
    Some(shellexpand::full_with_context_no_errors(&variable(name)?, home, variable).as_ref().into())
}

/// Whether a name is safe as a part of both a path and a URL.
pub fn is_plain(part: &str) -> bool {
    !part.is_empty()
        && !part.starts_with('.')
        && part.chars().all(|character| character.is_ascii_alphanumeric() || "-_.".contains(character))
}

pub fn header(response: &Response, name: &str) -> Option<String> {
    Some(response.headers().get(name)?.to_str().ok()?.trim_start_matches("W/").trim_matches('"').into())
}

impl Hub {
    /// The settings that the `HF_*` variables give.
    pub fn from_env() -> Self {
        let caches =
            path_in("XDG_CACHE_HOME").unwrap_or_else(|| std::env::home_dir().unwrap_or_default().join(".cache"));
        let home = path_in("HF_HOME").unwrap_or_else(|| caches.join("huggingface"));
        let token_file = path_in("HF_TOKEN_PATH").unwrap_or_else(|| home.join("token"));
        let token = variable("HF_TOKEN")
            .or_else(|| variable("HUGGING_FACE_HUB_TOKEN"))
            .or_else(|| std::fs::read_to_string(token_file).ok());
        let seconds = variable("HF_HUB_DOWNLOAD_TIMEOUT").and_then(|seconds| seconds.parse().ok());
        Self {
            endpoint: variable("HF_ENDPOINT").unwrap_or("https://huggingface.co".into()),
            cache: path_in("HF_HUB_CACHE").or_else(|| path_in("HUGGINGFACE_HUB_CACHE")).unwrap_or(home.join("hub")),
            token: token.map(|token| token.trim().to_owned()).filter(|token| !token.is_empty()),
            offline: variable("HF_HUB_OFFLINE")
                .or_else(|| variable("TRANSFORMERS_OFFLINE"))
                .is_some_and(|value| ["1", "on", "yes", "true"].contains(&value.to_lowercase().as_str())),
            timeout: Duration::from_secs(seconds.unwrap_or(30)),
            retry_wait: Duration::from_millis(500),
            display: None,
        }
    }

    /// Calls `display` as a download proceeds.
    pub fn with_progress(self, display: impl Fn(Transfer<'_>) + Send + Sync + 'static) -> Self {
        Self { display: Some(Arc::new(display)), ..self }
    }

    /// Sends one request for the bytes from `start` on; `None` is a 404. Only the hub's own endpoint gets the token.
    pub(crate) fn request(&self, method: Method, url: &str, start: u64) -> Result<Option<Response>, Setback> {
        if self.offline {
            return Err(Setback::Unreached("HF_HUB_OFFLINE is set".into()));
        }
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
        let unreached = |cause: reqwest::Error| match cause.is_request() && !cause.is_connect() && !cause.is_timeout() {
            true => Setback::Cut(start, causes(&cause)),
            false => Setback::Unreached(causes(&cause)),
        };
        let mut request = client.map_err(unreached)?.request(method, url);
        if start > 0 {
            request = request.header(RANGE, format!("bytes={start}-"));
        }
        let token = self.token.iter().filter(|_| url.starts_with(&format!("{}/", self.endpoint.trim_end_matches('/'))));
        let response = token.fold(request, |request, token| request.bearer_auth(token)).send().map_err(unreached)?;
        match response.status() {
            StatusCode::NOT_FOUND => Ok(None),
            status if status.as_u16() < 400 => Ok(Some(response)),
            status => {
                let seconds = header(&response, RETRY_AFTER.as_str()).and_then(|seconds| seconds.parse().ok());
                Err(Setback::Refused(status, seconds.map(Duration::from_secs)))
            }
        }
    }

    /// Repeats `attempt`, with growing waits, while its setback may pass. A download that gains ground goes on.
    pub(crate) fn with_retries<T>(&self, mut attempt: impl FnMut() -> Result<T, Setback>) -> Result<T, Setback> {
        let mut retries = 0;
        let mut furthest = 0;
        loop {
            let setback = match attempt() {
                Err(setback) if retries < RETRIES && setback.may_pass(retries > 0) => setback,
                outcome => return outcome,
            };
            let mut wait = self.retry_wait * 2u32.pow(retries);
            retries += 1;
            match setback {
                Setback::Refused(_, Some(asked)) => wait = wait.max(asked.min(LONGEST_WAIT)),
                Setback::Cut(bytes, _) if bytes > furthest => {
                    furthest = bytes;
                    retries = 1;
                }
                _ => {}
            }
            log::warn!("{setback}; asking the server again in {:.1} s", wait.as_secs_f64());
            std::thread::sleep(wait);
        }
    }
}
