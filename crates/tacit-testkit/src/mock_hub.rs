//! A model hub on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use sha2::{Digest, Sha256};

/// The commit of every model on a [`MockHub`].
pub const COMMIT: &str = "0123456789012345678901234567890123456789";
/// How much of a weights file the owner `flaky` sends before it hangs up.
const FLAKY_BYTES: usize = 1000;

#[derive(Default)]
struct State {
    requests: Vec<String>,
    /// How many of the next requests get which status.
    failures: (usize, u16),
}

/// Serves each subfolder `NAME` of a folder as the model `tiny/NAME`.
///
/// Under another owner it misbehaves: `gated` wants the token `secret`, `altered` changes the weights, `cut` sends half
/// of them and ignores ranges, and `flaky` sends a little of the range that is asked for.
pub struct MockHub {
    /// Its address.
    pub endpoint: String,
    state: Arc<Mutex<State>>,
}

impl MockHub {
    /// Starts it on a free port.
    pub fn serve(models: PathBuf) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let hub = Self { endpoint: format!("http://{}", listener.local_addr().unwrap()), state: Arc::default() };
        let state = hub.state.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let lines = BufReader::new(&stream).lines().map_while(Result::ok);
                let request = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
                let mut state = state.lock().unwrap();
                let (left, status) = state.failures;
                state.failures.0 = left.saturating_sub(1);
                state.requests.push(request.clone());
                let _ = stream.write_all(&answer(&models, &request, (left > 0).then_some(status)));
            }
        });
        hub
    }

    /// Answers the next `count` requests with `status`. With 0 it hangs up without an answer.
    pub fn fail(&self, count: usize, status: u16) {
        self.state.lock().unwrap().failures = (count, status);
    }

    /// The heads of the requests since the last call.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.state.lock().unwrap().requests)
    }
}

fn answer(models: &Path, request: &str, failure: Option<u16>) -> Vec<u8> {
    let parts: Vec<_> = request.split(' ').nth(1).unwrap().split('/').collect();
    let owner = parts[1];
    let file = std::fs::read(models.join(parts[2]).join(parts[parts.len() - 1]));
    let range = request.lines().find_map(|line| line.strip_prefix("range: bytes=")?.strip_suffix('-')?.parse().ok());
    let start: usize = range.filter(|_| owner != "cut").unwrap_or(0);
    let status = match (failure, &file) {
        (Some(0), _) => return Vec::new(),
        (Some(status), _) => status,
        _ if owner == "gated" && !request.lines().any(|line| line.ends_with("Bearer secret")) => 403,
        (_, Err(_)) => 404,
        (_, Ok(_)) if start == 0 => 200,
        (_, Ok(bytes)) if start < bytes.len() => 206,
        _ => 416,
    };
    let whole = file.ok().filter(|_| status < 300).unwrap_or_default();
    let mut body = whole.get(start..).unwrap_or_default().to_vec();
    let length = body.len();
    let mut head = format!("HTTP/1.1 {status} X\r\nconnection: close\r\ncontent-length: {length}\r\n");
    head += &format!("etag: \"{:x}\"\r\nx-repo-commit: {COMMIT}\r\n", Sha256::digest(&whole));
    if status == 206 {
        head += &format!("content-range: bytes {start}-{}/{}\r\n", whole.len() - 1, whole.len());
    }
    match owner {
        _ if request.starts_with("HEAD") => body.clear(),
        _ if !request.contains(".safetensors") || body.is_empty() => {}
        "cut" => body.truncate(length / 2),
        "flaky" => body.truncate(FLAKY_BYTES),
        "altered" => body[length - 1] ^= 1,
        _ => {}
    }
    [head.as_bytes(), b"\r\n", &body].concat()
}
