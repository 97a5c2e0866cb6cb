//! One measurement on a GPT-2-shaped model or a pretrained one: a training step, or generation.

use std::sync::Arc;
use std::sync::mpsc::{RecvTimeoutError, channel};
use std::time::{Duration, Instant};

use burn::prelude::*;
use serde::Serialize;
use tacit::devices::peak_memory_mb;
use tacit::internal::{median, pretrained_backbone};
use tacit::{BASELINE, Context, Model, Recipe, ResolvedRecipe};
use tacit_backbone::Positions;
use tacit_core::{Data, Decoding, Result, Sequence, Vocabulary, require, require_memory, require_within};
use tacit_train::Session;

use super::rows::Rows;
use crate::options::Options;

const PRESET: &str = include_str!("../../presets/timing.toml");
/// A warm-up ends after this many calls, or this many milliseconds.
const WARM_UP: (u64, f64) = (3, 5e3);
const TIMED: u64 = 9;

/// The size of the model and the batch that are timed. With a pretrained model, that gives the first three.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Shape {
    /// Blocks.
    pub layers: usize,
    /// Channels of a hidden state.
    pub dim: usize,
    /// Attention heads.
    pub heads: usize,
    /// Tokens in a sequence.
    pub seq: usize,
    /// Sequences in a batch.
    pub batch: usize,
    /// Tokens in the vocabulary.
    pub vocab: usize,
    /// How many of a sequence's tokens are its prompt.
    pub prompt: usize,
    /// Makes the rows of a batch uneven: their lengths rise evenly from this, and `seq` is their mean.
    pub shortest: Option<usize>,
}

impl Shape {
    /// The tokens in a row of the batch.
    pub(super) fn length(self, row: usize) -> usize {
        let Some(shortest) = self.shortest.filter(|_| self.batch > 1) else { return self.seq };
        shortest + (2 * (self.seq - shortest) * row + (self.batch - 1) / 2) / (self.batch - 1)
    }
}

impl Default for Shape {
    fn default() -> Self {
        Self { layers: 2, dim: 128, heads: 4, seq: 48, batch: 64, vocab: 16, prompt: 1, shortest: None }
    }
}

/// The time of a training step.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StepTime {
    /// The median of the timed steps.
    pub step_ms: f64,
    /// The real tokens of the timed steps, prompts too, in a second.
    pub tokens_per_second: f64,
    /// For next-token training, the arithmetic that those steps need, in a second.
    pub gflops: Option<f64>,
    /// The model's size.
    pub parameters: usize,
    /// The threads of this process.
    pub threads: usize,
    /// The devices or ranks that shared the batch.
    pub shards: usize,
    /// The most memory that the process has held, where the system tells.
    pub peak_memory_mb: Option<u64>,
    /// The most that a GPU's tensors were seen to take, in one more step.
    pub peak_gpu_memory_mb: Option<f64>,
}

/// The time of generation.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct GenerationTime {
    /// The median time for the batch.
    pub generate_ms: f64,
    /// The new tokens of all rows in a second.
    pub tokens_per_second: f64,
    /// The model's size.
    pub parameters: usize,
    /// The most memory that the process has held, where the system tells.
    pub peak_memory_mb: Option<u64>,
}

/// The recipe, its model, and the size of that one's vocabulary.
fn build(shape: Shape, options: &Options, trains: bool, context: &Context) -> Result<(ResolvedRecipe, Model, usize)> {
    let Shape { layers, dim, heads, seq, batch, vocab, prompt, shortest } = shape;
    require!(options.methods.len() <= 1, "one method is timed at once; give --method one");
    let method = options.methods.first().map_or(BASELINE, String::as_str);
    require_within!("--seq", seq, 1..=1 << 16);
    require_within!("--vocab", vocab, 1..=1 << 20);
    require_within!("--shortest", shortest.unwrap_or(seq), 1..=seq);
    require_within!("--prompt", prompt, 1..=shortest.unwrap_or(seq));
    require_within!("--steps", options.steps.unwrap_or(TIMED), 1..=1_000_000);
    let sizes = [
        ("model.layers", layers),
        ("model.width", dim),
        ("model.heads", heads),
        ("model.context", shape.length(batch.max(1) - 1).max(2)),
        ("train.batch_size", batch),
    ];
    let registry = context.registry();
    let recipe = Recipe::new(method).with_toml(PRESET);
    if let Some(model) = &options.model {
        let recipe = recipe.with_model(model).set_all(options.assignments([])).set("train.batch_size", batch);
        let mut recipe = recipe.resolve(registry)?;
        let backbone = pretrained_backbone(&mut recipe, trains, context)?;
        let size = backbone.vocabulary().size;
        return registry.build(backbone, &recipe).map(|model| (recipe, model, size));
    }
    let recipe = sizes.into_iter().fold(recipe, |recipe, (key, size)| recipe.set(key, size));
    let recipe = recipe.set_all(options.assignments([])).resolve(registry)?;
    require_memory(recipe.model.weights(vocab), 4, context.device(), "lower --dim or --layers")?;
    let backbone = recipe.model.init(Vocabulary::new(vocab, 0, 0), recipe.seed, context.device())?;
    registry.build(backbone, &recipe).map(|model| (recipe, model, vocab))
}

/// How many calls of `work` were a warm-up, and the milliseconds of each later one.
fn time(most_warm_up: u64, options: &Options, mut work: impl FnMut() -> Result<()>) -> Result<(u64, Vec<f64>)> {
    let mut once = || {
        let start = Instant::now();
        work().map(|()| 1e3 * start.elapsed().as_secs_f64())
    };
    let (mut warm_up, mut spent) = (0, 0.0);
    while warm_up < most_warm_up && spent < WARM_UP.1 {
        spent += once()?;
        warm_up += 1;
    }
    Ok((warm_up, (0..options.steps.unwrap_or(TIMED)).map(|_| once()).collect::<Result<_>>()?))
}

/// Burn keeps no peak, so another thread keeps asking while `work` runs. A CPU does nothing here.
fn peak_on_gpu(device: &Device, work: impl FnOnce() -> Result<()>) -> Result<Option<f64>> {
    let in_use = || Some(device.memory_pool_usage()?.bytes_in_use);
    let Some(mut peak) = in_use().filter(|_| !tacit_ops::is_cpu(device)) else { return Ok(None) };
    let (running, ended) = channel::<()>();
    std::thread::scope(|scope| {
        let (peak, in_use) = (&mut peak, &in_use);
        scope.spawn(move || {
            while ended.recv_timeout(Duration::from_micros(100)) == Err(RecvTimeoutError::Timeout) {
                *peak = in_use().unwrap_or(0).max(*peak);
            }
        });
        let _running = running;
        work()
    })?;
    Ok(Some(peak as f64 / f64::from(1 << 20)))
}

/// The operations of next-token training on one sequence: the layers' and the head's products, and causal attention.
fn operations(recipe: &ResolvedRecipe, parameters: usize, vocabulary: usize, sequence: &Sequence) -> f64 {
    let shape = &recipe.model;
    let tokens = (sequence.prompt.length() + sequence.answer.len() - 1) as f64;
    let positions = if shape.positions == Positions::Learned { shape.context * shape.width } else { 0 };
    let layers = tokens * (shape.weights(0) - positions) as f64;
    let head = (sequence.answer.len() * vocabulary * shape.width) as f64;
    let attention = tokens * tokens * (shape.layers * shape.heads * shape.head_channels()) as f64;
    if recipe.lora.rank == 0 {
        return 6.0 * (layers + head + attention);
    }
    // Frozen weights get no gradient, which saves one product of three.
    4.0 * (layers + head) + 6.0 * (attention + tokens * (parameters - shape.weights(vocabulary)) as f64)
}

/// Times a training step of one method, on random tokens or on `options.data`. `options.device` may be a list.
pub fn time_step(shape: Shape, options: &Options, context: impl Into<Context>) -> Result<StepTime> {
    options.check("step")?;
    let context = context.into().with_devices(&options.device)?;
    let (recipe, model, vocabulary) = build(shape, options, true, &context)?;
    let parameters = model.num_params();
    let team = context.team();
    let each = (recipe.train.batch_size * recipe.train.accumulation) as u64;
    let rows = Arc::new(Rows::new(shape, options, each * (WARM_UP.0 + options.steps.unwrap_or(TIMED)), &context)?);
    let mut session = Session::new(model, rows.clone(), &recipe.train, 0)?.with_team(team.clone())?;
    let mut step = || session.step_unread().and_then(|()| session.reports()).map(drop);
    let (warm_up, times) = time(WARM_UP.0, options, &mut step)?;
    let peak_gpu_memory_mb = peak_on_gpu(context.device(), step)?;
    let peak_memory_mb = peak_memory_mb();
    let timed = rows.training(warm_up * each..(warm_up + times.len() as u64) * each)?;
    let per_second =
        |count: &dyn Fn(&Sequence) -> f64| 1e3 * timed.iter().map(count).sum::<f64>() / times.iter().sum::<f64>();
    Ok(StepTime {
        step_ms: median(&times),
        tokens_per_second: per_second(&|row| (row.prompt.length() + row.answer.len() - 1) as f64),
        gflops: (recipe.method == BASELINE)
            .then(|| per_second(&|row| operations(&recipe, parameters, vocabulary, row)) / 1e9),
        parameters,
        threads: rayon::current_num_threads(),
        shards: team.shards(),
        peak_memory_mb,
        peak_gpu_memory_mb,
    })
}

/// Times greedy generation from a prompt to the end of the sequence, the prompt's pass included.
pub fn time_generation(shape: Shape, options: &Options, context: impl Into<Context>) -> Result<GenerationTime> {
    options.check("generate")?;
    require!(shape.shortest.is_none(), "generate takes even rows; leave --shortest out");
    let (_, model, _) = build(shape, options, false, &context.into().with_device(&options.device)?)?;
    let prompts = Sequence::prompts(&Rows::Random(shape).training(0..shape.batch as u64)?);
    let mut decoding = Decoding::greedy((shape.seq - shape.prompt).max(1));
    decoding.stop_at_end = false;
    let (_, times) = time(1, options, || tacit_train::predict(&model, &prompts, &decoding, shape.batch).map(drop))?;
    let generate_ms = median(&times);
    let tokens_per_second = 1e3 * (shape.batch * decoding.max_tokens) as f64 / generate_ms;
    Ok(GenerationTime {
        generate_ms,
        tokens_per_second,
        parameters: model.num_params(),
        peak_memory_mb: peak_memory_mb(),
    })
}

#[test]
fn uneven_rows_have_as_many_tokens_as_even_ones() {
    let shape = Shape { seq: 190, batch: 4, shortest: Some(20), ..Shape::default() };
    assert_eq!([0, 1, 2, 3].map(|row| shape.length(row)), [20, 133, 247, 360]);
}
