//! Serves a run over HTTP, with OpenAI's protocol. `tacit serve` is a call of this.
//!
//! ```no_run
//! let run = tacit::Run::open("runs/mine", &tacit::Device::flex())?;
//! let server = tacit_serve::Server::bind(run, &tacit_serve::Options::default())?;
//! println!("listening on {}", server.address());
//! server.serve(&tacit::Interrupter::new())?;
//! # Ok::<(), tacit::Error>(())
//! ```
//!
//! One thread speaks HTTP, two more turn requests into tokens, and the engine's thread runs the model on the kernels'
//! pool.

mod engine;
mod guard;
mod metrics;
mod openai;
mod options;
mod routes;
mod served;

use std::net::{SocketAddr, TcpListener};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use axum::serve::ListenerExt;
use futures_util::future::select;
pub use options::Options;
use served::Served;
use tacit::{Error, Interrupter, PretrainedModel, Result, Run};

const LOOK_EVERY: Duration = Duration::from_millis(20);
/// After the last answer is written, the time that a slow client has to read it.
const LAST_WAIT: Duration = Duration::from_secs(5);

/// A model that is loaded, and a port that is open.
pub struct Server {
    served: Arc<Served>,
    listener: TcpListener,
    address: SocketAddr,
    engine: std::thread::JoinHandle<()>,
}

impl Server {
    /// Loads the run's model, and opens the port. Connections wait until [`Self::serve`] is called.
    pub fn bind(run: Run, options: &Options) -> Result<Self> {
        options.check()?;
        let Options { host, port, .. } = options;
        let refused = |cause| {
            Error::Input(format!("cannot listen on {host}, port {port}: {cause}; give another --host or --port"))
        };
        let listener = TcpListener::bind((host.trim_matches(['[', ']']), *port)).map_err(refused)?;
        let address = listener.local_addr().map_err(refused)?;
        if !address.ip().is_loopback() && options.api_key.is_none() {
            log::warn!("anyone who reaches {address} can use this model; set TACIT_API_KEY to ask for a key");
        }
        let (served, engine) = Served::start(run, options, address)?;
        Ok(Self { served: Arc::new(served), listener, address, engine })
    }

    /// The same for a pretrained model as it is.
    pub fn bind_pretrained(model: PretrainedModel, options: &Options) -> Result<Self> {
        Self::bind(tacit::internal::as_run(model), options)
    }

    /// Where it listens, with the port that the system chose for port 0.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The model's name in `/v1/models`.
    pub fn name(&self) -> &str {
        &self.served.name
    }

    /// Answers requests until `stop` says so, and then finishes those that it has accepted.
    ///
    /// It blocks its thread, so call it neither on rayon's pool nor in an async task.
    pub fn serve(self, stop: &Interrupter) -> Result<()> {
        let Self { served, listener, engine, .. } = self;
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_all().thread_name("request").max_blocking_threads(2).build();
        runtime
            .and_then(|runtime| runtime.block_on(listen(served, listener, stop.clone())))
            .map_err(|cause| Error::Failure(format!("the server failed: {cause}")))?;
        engine.join().map_err(|_| Error::Failure("the model's thread failed".into()))
    }
}

async fn listen(served: Arc<Served>, listener: TcpListener, stop: Interrupter) -> std::io::Result<()> {
    listener.set_nonblocking(true)?;
    // Without this, each small chunk of a stream would wait for the last one's acknowledgement.
    let listener = tokio::net::TcpListener::from_std(listener)?.tap_io(|stream| drop(stream.set_nodelay(true)));
    let stopped = |stop: Interrupter| until(move || stop.should_stop());
    let serving = axum::serve(listener, routes::all(served.clone())).with_graceful_shutdown(stopped(stop.clone()));
    let overdue = async {
        stopped(stop).await;
        loop {
            until(|| served.queue.is_idle()).await;
            tokio::time::sleep(LAST_WAIT).await;
            if served.queue.is_idle() {
                return Ok(());
            }
        }
    };
    select(pin!(serving.into_future()), pin!(overdue)).await.factor_first().0
}

async fn until(holds: impl Fn() -> bool) {
    while !holds() {
        tokio::time::sleep(LOOK_EVERY).await;
    }
}
