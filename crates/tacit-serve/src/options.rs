use tacit_core::{Result, require, require_within};

/// How to serve. Each field is the flag of `tacit serve` with that name.
#[derive(Clone)]
#[non_exhaustive]
pub struct Options {
    /// The address to listen on. Default `127.0.0.1`.
    pub host: String,
    /// 0 lets the system choose. Default 8000.
    pub port: u16,
    /// The key that clients must send as `Authorization: Bearer KEY`.
    pub api_key: Option<String>,
    /// The model's name. With it, a request for another model is refused.
    pub name: Option<String>,
    /// The answers that are written at once. Default 32.
    pub max_batch: usize,
    /// The answers that may wait beyond those. Default 256.
    pub max_queue: usize,
    /// How many times the run's own amount of thinking a request may ask for. Default 8.
    pub max_thinking: usize,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            host: "127.0.0.1".into(),
            port: 8000,
            api_key: None,
            name: None,
            max_batch: 32,
            max_queue: 256,
            max_thinking: 8,
        }
    }
}

impl Options {
    pub(crate) fn check(&self) -> Result<()> {
        require_within!("--max-batch", self.max_batch, 1..=4096);
        require_within!("--max-queue", self.max_queue, 0..=1_000_000);
        require_within!("--max-thinking", self.max_thinking, 1..=4096);
        let is_sendable = |key: &String| !key.is_empty() && key.bytes().all(|byte| byte.is_ascii_graphic());
        require!(
            self.api_key.as_ref().is_none_or(is_sendable),
            "the API key is empty or has a space or a symbol outside ASCII; give another, or none"
        );
        require!(self.name.as_ref().is_none_or(|name| !name.is_empty()), "--name is empty; give it some text");
        Ok(())
    }
}
