//! What `/metrics` reports.

use prometheus::core::Collector;
use prometheus::{Histogram, HistogramOpts, IntCounter, IntCounterVec, IntGauge, Opts, Registry, TextEncoder};

const SECONDS: [f64; 12] = [0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 30.0, 120.0];

pub struct Metrics {
    registry: Registry,
    pub requests: IntCounterVec,
    pub prompt_tokens: IntCounter,
    pub written_tokens: IntCounter,
    pub abandoned: IntCounter,
    pub steps: IntCounter,
    pub running: IntGauge,
    waiting: IntGauge,
    pub first_text: Histogram,
    pub whole_answer: Histogram,
}

impl Metrics {
    pub fn new() -> Self {
        let registry = Registry::new();
        let counter = |name, help| registered(&registry, IntCounter::new(name, help));
        let gauge = |name, help| registered(&registry, IntGauge::new(name, help));
        let seconds = |name, help| {
            registered(&registry, Histogram::with_opts(HistogramOpts::new(name, help).buckets(SECONDS.into())))
        };
        let requests = Opts::new("tacit_requests_total", "HTTP responses, by route and status");
        Self {
            requests: registered(&registry, IntCounterVec::new(requests, &["route", "status"])),
            prompt_tokens: counter("tacit_prompt_tokens_total", "Tokens of prompts that were read"),
            written_tokens: counter("tacit_completion_tokens_total", "Tokens of answers that have ended"),
            abandoned: counter("tacit_abandoned_total", "Answers whose client went away"),
            steps: counter("tacit_steps_total", "Rounds in which each running answer got a token, or all its tokens"),
            running: gauge("tacit_running", "Answers that are being written"),
            waiting: gauge("tacit_waiting", "Answers that wait for a place in the batch"),
            first_text: seconds("tacit_first_text_seconds", "From a request's arrival to an answer's first text"),
            whole_answer: seconds("tacit_answer_seconds", "From a request's arrival to an answer's end"),
            registry,
        }
    }

    /// Prometheus's text format. `taken` counts the answers that run or wait.
    pub fn text(&self, taken: usize) -> String {
        self.waiting.set((taken as i64 - self.running.get()).max(0));
        TextEncoder::new().encode_to_string(&self.registry.gather()).expect("each metric has a name and a value")
    }
}

fn registered<C: Collector + Clone + 'static>(registry: &Registry, metric: prometheus::Result<C>) -> C {
    let metric = metric.expect("the name is valid");
    registry.register(Box::new(metric.clone())).expect("the name is new");
    metric
}
