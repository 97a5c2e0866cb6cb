//! One measurement on a GPT-2-shaped model with random tokens: a training step, or generation.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use burn::prelude::*;
use rand::RngExt;
use serde_json::json;
use tacit_core::{Data, Decoding, Prediction, Result, Sequence, Streams, Vocabulary, require_within};

use super::table::median;
use crate::arguments::{Bench, Shape};
use crate::base::{Base, Purpose};
use crate::console::Answer;
use crate::model::Model;
use crate::recipe::{Draft, Recipe};
use crate::run::with_method;

const PRESET: &str = include_str!("../../recipes/timing.toml");
const WARM_UP: u64 = 3;
const TIMED: u64 = 9;

/// Random tokens, with a target at every place after the prompt.
struct RandomTokens(Shape);

impl Data for RandomTokens {
    fn training(&self, range: Range<u64>) -> Result<Vec<Sequence>> {
        let sequence = |index| {
            let mut rng = Streams::new(index).rng();
            let mut tokens: Vec<_> = (0..=self.0.seq).map(|_| rng.random_range(0..self.0.vocab)).collect();
            let answer = tokens.split_off(self.0.prompt);
            Sequence::new(tokens, answer)
        };
        Ok(range.map(sequence).collect())
    }

    fn validation(&self) -> &[Sequence] {
        &[]
    }

    fn decoding(&self) -> Option<Decoding> {
        None
    }

    fn is_right(&self, _: &Sequence, _: &Prediction) -> Option<bool> {
        None
    }
}

fn build(arguments: &Bench, device: &Device) -> Result<(Recipe, Box<dyn Model>)> {
    let Shape { layers, dim, heads, seq, batch, vocab, prompt } = arguments.shape;
    tacit_core::require!(arguments.methods.len() <= 1, "one method is timed at once; give --method one");
    let method = arguments.methods.first().map_or("ntp", String::as_str);
    let model = &arguments.model;
    require_within!("--seq", seq, 1..=1 << 16);
    require_within!("--vocab", vocab, 1..=1 << 20);
    require_within!("--prompt", prompt, 1..=seq);
    require_within!("--steps", arguments.length.steps.unwrap_or(TIMED), 1..=1_000_000);
    let sizes = [
        ("model.layers", layers),
        ("model.width", dim),
        ("model.heads", heads),
        ("model.context", seq.max(2)),
        ("train.batch_size", batch),
    ];
    if let Some(model) = model {
        let mut recipe = Draft::new(method, "")
            .with_preset(PRESET)
            .with_model(model)
            .resolve(&arguments.settings.with([format!("train.batch_size={batch}")]))?;
        let base = Base::adopt(&mut recipe)?;
        let backbone = base.backbone(&recipe, &*base.tokenizer(&recipe)?, Purpose::Start, device)?;
        return with_method(backbone, &recipe).map(|model| (recipe, model));
    }
    let assignments = [sizes.map(|(key, size)| format!("{key}={size}")).to_vec(), arguments.settings.with([])].concat();
    let recipe = Draft::new(method, "").with_preset(PRESET).resolve(&assignments)?;
    tacit_hub::require_memory(recipe.model.weights(vocab), 4, device, "lower --dim or --layers")?;
    let backbone = recipe.model.init(Vocabulary::new(vocab, 0, 0), recipe.seed, device)?;
    with_method(backbone, &recipe).map(|model| (recipe, model))
}

/// The median time of `work` in milliseconds, after `warm_up` calls.
fn time(warm_up: u64, arguments: &Bench, mut work: impl FnMut() -> Result<()>) -> Result<f64> {
    let once = |_| {
        let start = Instant::now();
        work().map(|()| 1e3 * start.elapsed().as_secs_f64())
    };
    let times = (0..warm_up + arguments.length.steps.unwrap_or(TIMED)).map(once).collect::<Result<Vec<_>>>()?;
    Ok(median(&times[warm_up as usize..]))
}

pub fn step(arguments: &Bench) -> Result<Answer> {
    let (device, team) = crate::device::open_team(&arguments.hardware.device)?;
    let (recipe, model) = build(arguments, &device)?;
    let parameters = model.parameters();
    let shards = team.shards();
    let mut step = model.into_steps(Arc::new(RandomTokens(arguments.shape.clone())), &recipe.train, team)?;
    let step_ms = time(WARM_UP, arguments, || step(true))?;
    let threads = rayon::current_num_threads();
    Ok(Answer::figures(
        json!({"step_ms": step_ms, "parameters": parameters, "threads": threads, "shards": shards, "peak_memory_mb": peak_memory_mb()}),
    ))
}

/// Times greedy generation from a prompt to the end of the sequence, the prompt's pass included.
pub fn generate(arguments: &Bench) -> Result<Answer> {
    let (_, model) = build(arguments, &crate::device::open(&arguments.hardware.device)?)?;
    let shape = &arguments.shape;
    let prompts: Vec<_> = RandomTokens(shape.clone())
        .training(0..shape.batch as u64)?
        .into_iter()
        .map(|sequence| sequence.prompt)
        .collect();
    let mut decoding = Decoding::greedy((shape.seq - shape.prompt).max(1));
    decoding.stop_at_end = false;
    let generate_ms = time(1, arguments, || model.predict(&prompts, &decoding, shape.batch).map(drop))?;
    let tokens_per_second = 1e3 * (shape.batch * decoding.max_tokens) as f64 / generate_ms;
    Ok(Answer::figures(
        json!({"generate_ms": generate_ms, "tokens_per_second": tokens_per_second, "peak_memory_mb": peak_memory_mb()}),
    ))
}

/// The most memory that this process has held, where the system tells (Linux).
pub fn peak_memory_mb() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let kilobytes = status.lines().find_map(|line| line.strip_prefix("VmHWM:"))?.trim().strip_suffix("kB")?;
    Some(kilobytes.trim().parse::<u64>().ok()? / 1024)
}
