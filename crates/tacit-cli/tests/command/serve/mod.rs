//! `tacit serve`, over loopback.

mod methods;
mod protocol;
mod queue;
mod refusals;

use std::io::{BufRead, BufReader};
use std::process::Child;

use reqwest::blocking::{Client, RequestBuilder, Response};
use serde_json::json;

use super::*;

const TEXT: &str = "/v1/completions";
const CHAT: &str = "/v1/chat/completions";

struct Server {
    child: Child,
    url: String,
    client: Client,
}

impl Server {
    fn start(place: &Place, arguments: &str) -> Self {
        Self::of(&mut place.command(&format!("serve {arguments} --port 0 --json")))
    }

    fn of(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let line = BufReader::new(child.stdout.take().unwrap()).lines().next().expect("it did not start").unwrap();
        let url = line.parse::<Value>().unwrap()["url"].as_str().unwrap().into();
        Self { child, url, client: Client::builder().no_proxy().timeout(None).build().unwrap() }
    }

    fn get(&self, route: &str) -> RequestBuilder {
        self.client.get(format!("{}{route}", self.url))
    }

    fn post(&self, route: &str, body: impl ToString) -> RequestBuilder {
        self.client.post(format!("{}{route}", self.url)).body(body.to_string())
    }

    #[track_caller]
    fn answer(&self, route: &str, body: &Value) -> Value {
        let (status, answer) = status_and_json(self.post(route, body));
        assert_eq!(status, 200, "{body}: {answer}");
        answer
    }

    /// The chunks of a streamed answer, which must end as the protocol says.
    fn chunks(&self, route: &str, body: &Value) -> Vec<Value> {
        chunks_of(self.post(route, with(body, json!({"stream": true}))).send().unwrap())
    }

    fn metric(&self, name: &str) -> f64 {
        let text = self.get("/metrics").send().unwrap().text().unwrap();
        text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok()).expect(name)
    }

    fn wait_for(&self, name: &str, value: f64) {
        for _ in 0..6000 {
            if self.metric(name) == value {
                return;
            }
            std::thread::sleep(std::time::Duration::from_millis(10));
        }
        panic!("{name} never became {value}");
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}

fn status_and_json(request: RequestBuilder) -> (u16, Value) {
    let response = request.send().unwrap();
    (response.status().as_u16(), response.text().unwrap().parse().unwrap())
}

fn chunks_of(response: Response) -> Vec<Value> {
    assert_eq!(response.headers()["content-type"], "text/event-stream");
    let text = response.text().unwrap();
    let events = text.strip_suffix("data: [DONE]\n\n").expect(&text).split_terminator("\n\n");
    events.map(|event| event.strip_prefix("data: ").unwrap().parse().unwrap()).collect()
}

/// What the chunks hold at `pointer` in choice `index`, joined.
fn joined(chunks: &[Value], index: usize, pointer: &str) -> String {
    let own = chunks.iter().map(|chunk| &chunk["choices"][0]).filter(|choice| choice["index"] == index);
    own.filter_map(|choice| choice.pointer(pointer)?.as_str()).collect()
}

fn with(body: &Value, more: Value) -> Value {
    body.as_object().unwrap().clone().into_iter().chain(more.as_object().unwrap().clone()).collect()
}

fn user(text: &str) -> Value {
    json!({"messages": [{"role": "user", "content": text}]})
}

/// A place with the stored run of `method` as `run`.
fn with_stored(method: &str) -> Place {
    let place = Place::new().with_reader("bert");
    copy(&stored_runs::stored(1).join(method), &place.path("run"));
    place
}
