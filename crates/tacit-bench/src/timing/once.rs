//! One measurement on a GPT-2-shaped model with random tokens: a training step, or generation.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use burn::prelude::*;
use rand::RngExt;
use serde::Serialize;
use tacit::devices::peak_memory_mb;
use tacit::internal::{median, pretrained_backbone};
use tacit::{BASELINE, Context, Model, Recipe, ResolvedRecipe};
use tacit_core::{Data, Decoding, Prediction, Result, Sequence, Streams, Vocabulary, require_memory, require_within};
use tacit_train::Session;

use crate::options::Options;

const PRESET: &str = include_str!("../../presets/timing.toml");
const WARM_UP: u64 = 3;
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
}

impl Default for Shape {
    fn default() -> Self {
        Self { layers: 2, dim: 128, heads: 4, seq: 48, batch: 64, vocab: 16, prompt: 1 }
    }
}

/// The time of a training step.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct StepTime {
    /// The median of the timed steps.
    pub step_ms: f64,
    /// The model's size.
    pub parameters: usize,
    /// The threads of this process.
    pub threads: usize,
    /// The devices or ranks that shared the batch.
    pub shards: usize,
    /// The most memory that the process has held, where the system tells.
    pub peak_memory_mb: Option<u64>,
}

/// The time of generation.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct GenerationTime {
    /// The median time for the batch.
    pub generate_ms: f64,
    /// The new tokens of all rows in a second.
    pub tokens_per_second: f64,
    /// The most memory that the process has held, where the system tells.
    pub peak_memory_mb: Option<u64>,
}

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

fn build(shape: Shape, options: &Options, context: &Context) -> Result<(ResolvedRecipe, Model)> {
    let Shape { layers, dim, heads, seq, batch, vocab, prompt } = shape;
    tacit_core::require!(options.methods.len() <= 1, "one method is timed at once; give --method one");
    let method = options.methods.first().map_or(BASELINE, String::as_str);
    require_within!("--seq", seq, 1..=1 << 16);
    require_within!("--vocab", vocab, 1..=1 << 20);
    require_within!("--prompt", prompt, 1..=seq);
    require_within!("--steps", options.steps.unwrap_or(TIMED), 1..=1_000_000);
    let sizes = [
        ("model.layers", layers),
        ("model.width", dim),
        ("model.heads", heads),
        ("model.context", seq.max(2)),
        ("train.batch_size", batch),
    ];
    let registry = context.registry();
    let recipe = Recipe::new(method).with_toml(PRESET);
    if let Some(model) = &options.model {
        let recipe = recipe.with_model(model).set_all(options.assignments([])).set("train.batch_size", batch);
        let mut recipe = recipe.resolve(registry)?;
        let backbone = pretrained_backbone(&mut recipe, context)?;
        return registry.build(backbone, &recipe).map(|model| (recipe, model));
    }
    let recipe = sizes.into_iter().fold(recipe, |recipe, (key, size)| recipe.set(key, size));
    let recipe = recipe.set_all(options.assignments([])).resolve(registry)?;
    require_memory(recipe.model.weights(vocab), 4, context.device(), "lower --dim or --layers")?;
    let backbone = recipe.model.init(Vocabulary::new(vocab, 0, 0), recipe.seed, context.device())?;
    registry.build(backbone, &recipe).map(|model| (recipe, model))
}

/// The median time of `work` in milliseconds, after `warm_up` calls.
fn time(warm_up: u64, options: &Options, mut work: impl FnMut() -> Result<()>) -> Result<f64> {
    let once = |_| {
        let start = Instant::now();
        work().map(|()| 1e3 * start.elapsed().as_secs_f64())
    };
    let times = (0..warm_up + options.steps.unwrap_or(TIMED)).map(once).collect::<Result<Vec<_>>>()?;
    Ok(median(&times[warm_up as usize..]))
}

/// Times a training step of one method on random tokens. `options.device` may be a list.
pub fn time_step(shape: Shape, options: &Options, context: impl Into<Context>) -> Result<StepTime> {
    options.check("step")?;
    let context = context.into().with_devices(&options.device)?;
    let (recipe, model) = build(shape, options, &context)?;
    let parameters = model.num_params();
    let team = context.team();
    let mut session = Session::new(model, Arc::new(RandomTokens(shape)), &recipe.train, 0)?.with_team(team.clone())?;
    let step_ms = time(WARM_UP, options, || session.step_unread().and_then(|()| session.reports()).map(drop))?;
    let threads = rayon::current_num_threads();
    Ok(StepTime { step_ms, parameters, threads, shards: team.shards(), peak_memory_mb: peak_memory_mb() })
}

/// Times greedy generation from a prompt to the end of the sequence, the prompt's pass included.
pub fn time_generation(shape: Shape, options: &Options, context: impl Into<Context>) -> Result<GenerationTime> {
    options.check("generate")?;
    let (_, model) = build(shape, options, &context.into().with_device(&options.device)?)?;
    let prompts = Sequence::prompts(&RandomTokens(shape).training(0..shape.batch as u64)?);
    let mut decoding = Decoding::greedy((shape.seq - shape.prompt).max(1));
    decoding.stop_at_end = false;
    let generate_ms = time(1, options, || tacit_train::predict(&model, &prompts, &decoding, shape.batch).map(drop))?;
    let tokens_per_second = 1e3 * (shape.batch * decoding.max_tokens) as f64 / generate_ms;
    Ok(GenerationTime { generate_ms, tokens_per_second, peak_memory_mb: peak_memory_mb() })
}
