//! The model that is served, and its limits.

use std::net::SocketAddr;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::SystemTime;

use serde_json::{Value, json};
use tacit::{Budget, Result, Run};

use crate::engine::Queue;
use crate::metrics::Metrics;
use crate::options::Options;

pub struct Served {
    pub run: Arc<Run>,
    pub options: Options,
    pub address: SocketAddr,
    pub name: String,
    /// The run's own, with the server's cap.
    pub budgets: Vec<Budget>,
    pub queue: Queue,
    pub metrics: Arc<Metrics>,
    started: u64,
}

impl Served {
    /// It and its engine's thread, which ends when it is dropped.
    pub fn start(run: Run, options: &Options, address: SocketAddr) -> Result<(Self, JoinHandle<()>)> {
        let capped = |budget: Budget| budget.up_to(budget.amount.saturating_mul(options.max_thinking));
        let budgets = run.budgets()?.into_iter().map(capped).collect();
        tacit::internal::prepare_to_serve(&run);
        // Only the last part, as clients need not learn the server's paths.
        let source = if is_pretrained(&run) { run.recipe().pretrained.model.as_ref() } else { run.folder() };
        let folder = std::fs::canonicalize(source).ok().and_then(|path| Some(path.file_name()?.display().to_string()));
        let name = options.name.clone().or(folder).unwrap_or_else(|| source.display().to_string());
        let run = Arc::new(run);
        let metrics = Arc::new(Metrics::new());
        let (queue, engine) = Queue::start(run.clone(), options, metrics.clone())?;
        Ok((Self { run, options: options.clone(), address, name, budgets, queue, metrics, started: now() }, engine))
    }

    pub fn is_pretrained(&self) -> bool {
        is_pretrained(&self.run)
    }

    pub fn reads_images(&self) -> bool {
        !self.run.recipe().image.encoder.is_empty()
    }

    pub fn context(&self) -> usize {
        self.run.recipe().model.context
    }

    pub fn most_body_bytes(&self) -> usize {
        if self.reads_images() { 20 << 20 } else { 4 << 20 }
    }

    /// Its entry in `/v1/models`.
    pub fn card(&self) -> Value {
        json!({
            "id": self.name, "object": "model", "created": self.started, "owned_by": "tacit",
            "method": self.run.recipe().method, "max_model_len": self.context(), "images": self.reads_images(),
            "budgets": self.budgets,
        })
    }
}

fn is_pretrained(run: &Run) -> bool {
    run.folder().as_os_str().is_empty()
}

/// Seconds since 1970.
pub fn now() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |time| time.as_secs())
}
