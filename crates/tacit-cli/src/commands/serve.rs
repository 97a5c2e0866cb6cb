//! `tacit serve`.

use tacit::{Context, Result};

use crate::arguments::Serve;
use crate::console::Answer;

#[cfg(feature = "serve")]
pub fn run(arguments: Serve, context: Context, json: bool) -> Result<Answer> {
    let mut options = tacit_serve::Options::default();
    options.host = arguments.host;
    options.port = arguments.port;
    let from_environment = std::env::var_os("TACIT_API_KEY").map(|key| key.to_string_lossy().into());
    options.api_key = arguments.api_key.or(from_environment);
    options.name = arguments.name;
    options.max_batch = arguments.max_batch;
    options.max_queue = arguments.max_queue;
    options.max_thinking = arguments.max_thinking;
    let server = tacit_serve::Server::bind(super::generate::open(&arguments.generator, context)?, &options)?;
    let stop = crate::signals::requests_to_end();
    let url = format!("http://{}", server.address());
    let text = format!("serving {} at {url}, with OpenAI's protocol under {url}/v1\n", server.name());
    Answer { text, json: serde_json::json!({"url": url, "model": server.name()}) }.print(json)?;
    server.serve(&stop).map(|()| Answer::printed())
}

#[cfg(not(feature = "serve"))]
pub fn run(_: Serve, _: Context, _: bool) -> Result<Answer> {
    Err(tacit::Error::Input("this build has no server; build it with --features serve".into()))
}
