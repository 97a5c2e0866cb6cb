//! The memory that a run would take on each GPU, worked out without one and without the pretrained weights.
//!
//! Parameters are counted on a model of the real shape whose matrices share their zeros. Slots are counted while the
//! method's own code trains on its longest example, for a pretrained model in narrow blocks.

use std::collections::HashMap;
use std::sync::Arc;

use burn::prelude::*;
use serde::Serialize;
use tacit_backbone::{Backbone, BackboneConfig, BlockUse, Ledger};
use tacit_core::parameters::{self, is_within};
use tacit_core::{Error, Method, Result, Sequence, require};
use tacit_data_core::Dataset;
use tacit_rl::{TOKENS_IN_A_PASS, sampled_together};
use tacit_train::{Session, TrainConfig};

use super::rehearsal::{Repeated, longest_trained};
use crate::devices;
use crate::model::Model;
use crate::recipe::resolved::ResolvedRecipe;
use crate::run::open::Run;

/// Sampled answers are counted at these two lengths, and then extended to the longest allowed.
const SAMPLED: [usize; 2] = [8, 16];
/// Queries whose attention scores exist together, and the logits that do.
const SCORED: f64 = 128.0;
const LOGITS: f64 = (1 << 24) as f64;
/// The copies of those that a backward pass holds at once.
const COPIES: f64 = 3.0;
/// Only an estimate that passes a GPU's memory by more than this factor is refused.
const DOUBT: f64 = 1.5;

/// What training would take on each of some GPUs. It serialises to what `tacit train --dry-run --gpus N --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Footprint {
    /// The GPUs, each with a rank of its own.
    pub gpus: usize,
    /// The model's size, without any frozen encoder.
    pub parameters: usize,
    /// The most that a stage trains.
    pub trained_parameters: usize,
    /// The examples on one GPU at a time, in the stage that takes the most memory.
    pub examples_per_gpu: usize,
    /// Weights, gradients and the optimiser's state on one GPU in that stage, in 10⁹ bytes.
    pub state_gb: f64,
    /// All else that it holds then.
    pub working_gb: f64,
    /// The two together.
    pub memory_per_gpu_gb: f64,
}

/// The numbers that one block keeps of a slot on a GPU. The factors are fitted to `peak_gpu_memory_mb` of `bench step`.
fn kept_of_slot(shape: &BackboneConfig) -> f64 {
    let heads = (shape.heads + shape.key_heads()) * shape.head_channels();
    (6 * shape.width + if shape.query_key_norm { 4 } else { 2 } * heads + 4 * shape.inner_width()) as f64
}

/// The numbers that one block caches of a slot.
fn key_value(shape: &BackboneConfig) -> f64 {
    (2 * shape.key_heads() * shape.head_channels()) as f64
}

/// What one example takes, in numbers of four bytes.
#[derive(Clone, Copy, Default)]
struct Need {
    training: f64,
    generating: f64,
    /// The slots with a gradient in a layer of the main blocks.
    slots: f64,
}

fn of_blocks(shape: &BackboneConfig, used: &BlockUse) -> Need {
    let [slots, hooked, widest, longest, cached] =
        [used.slots, used.hooked_slots, used.widest, used.longest, used.cached].map(|count| count as f64);
    let key_value = key_value(shape);
    // Short rows keep their scores.
    let kept = kept_of_slot(shape) + if longest <= SCORED { 3.0 * shape.heads as f64 * longest } else { 0.0 };
    let lean = if shape.activation_checkpointing { shape.width as f64 + key_value } else { kept };
    // The block whose turn it is has gradients too, and may have been computed again.
    let share = if shape.activation_checkpointing { 1.25 } else { 0.25 };
    let passing = widest * (share * kept + COPIES * shape.heads as f64 * longest.min(SCORED));
    let layers = shape.layers as f64;
    let training = slots * lean + hooked * kept + passing;
    Need { training, generating: cached * key_value * layers, slots: (slots + hooked) / layers }
}

struct Counter<'a> {
    run: &'a Run,
    data: &'a Arc<Dataset>,
    /// The shape of the blocks that are run.
    narrow: BackboneConfig,
}

impl Counter<'_> {
    fn model(&self, backbone: Backbone) -> Result<Model> {
        let recipe = &self.run.recipe;
        let backbone = self.run.with_projector(backbone.with_lora(&recipe.lora, recipe.seed)?)?;
        let mut recipe = recipe.clone();
        recipe.precision = Default::default();
        self.run.context.registry().build(backbone, &recipe)
    }

    fn hollow(&self) -> Result<Model> {
        let device = Device::flex();
        let mut zeros = HashMap::new();
        let source = |_: &str, shape: &[usize]| {
            let length: usize = shape.iter().product();
            Ok(zeros.entry(length).or_insert_with(|| Tensor::zeros([length], &device)).clone())
        };
        self.model(self.run.recipe.model.init_from(self.run.tokenizer.vocabulary(), &device, source)?)
    }

    /// One example in one update of `stage`.
    fn need(&self, model: &Model, stage: usize, sequence: &Sequence, sampled: usize) -> Result<Need> {
        let mut config: TrainConfig = self.run.recipe.train.clone();
        (config.batch_size, config.accumulation) = (1, 1);
        config.stage_batch_sizes.clear();
        let data = Arc::new(Repeated::new(sequence.clone(), self.data.clone()).sampling(sampled));
        let (trained, ledger) = Ledger::of(|| Session::new(model.clone(), data, &config, 0)?.rehearse(stage));
        trained?;
        let mut need = Need { training: 2.0 * ledger.other_numbers as f64, ..Need::default() };
        for (shape, used) in &ledger.blocks {
            let is_main = *shape == self.narrow;
            let own = of_blocks(if is_main { &self.run.recipe.model } else { shape }, used);
            need.training += own.training;
            need.generating += own.generating;
            need.slots += if is_main { own.slots } else { 0.0 };
        }
        Ok(need)
    }

    /// The numbers of `rows` examples while they train and while they generate, with answers of the most tokens.
    fn numbers(&self, model: &Model, stage: usize, sequence: &Sequence, rows: f64) -> Result<[f64; 2]> {
        let short = self.need(model, stage, sequence, SAMPLED[0])?;
        if !model.stages()[stage].rewarded {
            return Ok([rows * short.training, rows * short.generating]);
        }
        let long = self.need(model, stage, sequence, SAMPLED[1])?;
        let for_a_token = |of: fn(Need) -> f64| (of(long) - of(short)).max(0.0) / (SAMPLED[1] - SAMPLED[0]) as f64;
        let shape = &self.run.recipe.model;
        let tokens = self.data.max_tokens().min(shape.context.saturating_sub(sequence.prompt.length())) as f64;
        let scored = rows * tokens * for_a_token(|need| need.slots);
        let at_once = if shape.activation_checkpointing { tokens.max(TOKENS_IN_A_PASS as f64) } else { scored };
        let held = (at_once / scored.max(1.0)).min(1.0);
        let mut generating = rows * (short.generating + tokens * for_a_token(|need| need.generating));
        if shape.activation_checkpointing {
            // A rollout may follow a prefix of its own length, and its buffer may be half empty.
            let longest = shape.context.min(sequence.prompt.length() + 2 * tokens as usize);
            let slots = sampled_together(self.data.max_tokens(), TOKENS_IN_A_PASS) * 2 * longest;
            generating = generating.min(slots as f64 * key_value(shape) * shape.layers as f64);
        }
        Ok([
            rows * (short.training + held * tokens * for_a_token(|need| need.training)) + scored * shape.width as f64,
            generating,
        ])
    }
}

/// Whether a KL penalty needs the weights that the stage started from, which each rank then holds whole.
fn keeps_reference(recipe: &ResolvedRecipe) -> bool {
    let weight = |method| recipe.sections.get(method)?.get("policy")?.get("kl_weight")?.as_float();
    recipe.method.split('+').any(|method| weight(method) > Some(0.0))
}

fn narrowed(shape: &BackboneConfig, is_pretrained: bool) -> BackboneConfig {
    let mut narrow = if is_pretrained { BackboneConfig::default() } else { shape.clone() };
    (narrow.layers, narrow.context, narrow.activation) = (shape.layers, shape.context, shape.activation);
    narrow.activation_checkpointing = false;
    narrow
}

pub fn estimate(run: &Run, data: &Arc<Dataset>, gpus: usize) -> Result<Footprint> {
    let (shape, train) = (&run.recipe.model, &run.recipe.train);
    let counter = Counter { run, data, narrow: narrowed(shape, !run.recipe.pretrained.model.is_empty()) };
    let vocabulary = run.tokenizer.vocabulary();
    let hollow = counter.hollow()?;
    let parameters = hollow.num_params();
    let sizes: Vec<_> =
        parameters::trainable(&hollow).into_iter().map(|(name, it)| (name, it.values.dims()[0])).collect();
    drop(hollow);

    let mut model = counter.model(counter.narrow.init(vocabulary, 0, &Device::flex())?)?;
    let mut longest = longest_trained(data, u64::MAX)?;
    require!(!longest.is_empty(), "there is no example to train on; give the run some data");
    longest.iter_mut().for_each(|sequence| narrow_images(sequence, counter.narrow.width));
    let is_sharded = train.shard && gpus > 1;
    let share = if is_sharded { 1.0 / gpus as f64 } else { 1.0 };
    let mut footprints = Vec::new();
    for (index, stage) in model.stages().into_iter().enumerate() {
        let own = train.of_stage(index);
        // A stage that an earlier run has trained is begun too, as the next may need that.
        model = model.begin_stage(index, &Repeated::new(longest[0].clone(), data.clone()))?;
        if own.steps == 0 {
            continue;
        }
        require!(
            own.batch_size.is_multiple_of(gpus),
            "a batch of {} does not divide among {gpus} GPUs; change train.batch_size or train.stage_batch_sizes",
            own.batch_size
        );
        let rows = own.batch_size / gpus;
        let mut numbers = [0.0f64; 2];
        for sequence in &longest {
            let found = counter.numbers(&model, index, sequence, rows as f64)?;
            numbers = [0, 1].map(|part| numbers[part].max(found[part]));
        }
        let is_frozen = |name: &str| train.frozen.iter().chain(&stage.frozen).any(|part| is_within(name, part));
        let trained: usize = sizes.iter().filter(|(name, _)| !is_frozen(name)).map(|(_, size)| size).sum();
        // A gradient, two moments and any EMA; and with several micro-batches, the sum of their gradients.
        let copies = 3.0 + f64::from(train.ema > 0.0) + f64::from(train.accumulation > 1 && !is_sharded);
        // A sharded model is gathered for it, frozen weights too.
        let copied = if is_sharded { parameters } else { trained };
        let reference = if stage.rewarded && keeps_reference(&run.recipe) { copied } else { 0 };
        let state = share * (parameters as f64 + copies * trained as f64) + reference as f64;
        let table = (vocabulary.size * shape.width) as f64;
        let logits = COPIES * LOGITS.min((rows * longest[0].answer.len().max(1) * vocabulary.size) as f64);
        // The head and its gradient are whole for a while.
        let training = numbers[0] + logits + if is_sharded { 3.0 * table } else { table };
        let gathered = if is_sharded { parameters as f64 } else { 0.0 };
        let generating = numbers[1] + if train.shard_generation { 0.0 } else { gathered };
        let [state_gb, working_gb] = [state, training.max(generating)].map(|numbers| 4.0 * numbers / 1e9);
        footprints.push(Footprint {
            gpus,
            parameters,
            trained_parameters: trained,
            examples_per_gpu: rows,
            state_gb,
            working_gb,
            memory_per_gpu_gb: state_gb + working_gb,
        });
    }
    let trained_parameters = footprints.iter().map(|stage| stage.trained_parameters).max().unwrap_or(0);
    let largest = footprints.into_iter().max_by(|a, b| a.memory_per_gpu_gb.total_cmp(&b.memory_per_gpu_gb));
    let largest = largest.ok_or_else(|| Error::Input("no stage has any steps; set train.steps".into()))?;
    Ok(Footprint { trained_parameters, ..largest })
}

/// A vision-language model's features have the width of its blocks.
fn narrow_images(sequence: &mut Sequence, width: usize) {
    for image in sequence.prompt.image.iter_mut().filter(|image| image.is_framed()) {
        let slots = image.shape()[0];
        *image = tacit_core::Features::new(slots, vec![0.0; slots * width]).framed(image.frames().into());
    }
}

/// Refuses a run that clearly passes the memory that its GPU states, before any weights are loaded.
pub fn require_fit(run: &Run, data: &Arc<Dataset>) -> Result<()> {
    let Some(capacity) = devices::capacity(run.context.device())? else { return Ok(()) };
    let gpus = run.context.team().shards();
    let unknown = |error: &Error| log::warn!("the GPU's memory is not checked, as the estimate failed: {error}");
    let Ok(footprint) = estimate(run, data, gpus).inspect_err(unknown) else { return Ok(()) };
    let Footprint { examples_per_gpu, state_gb, memory_per_gpu_gb: needed, .. } = footprint;
    let recipe = &run.recipe;
    let has = capacity as f64 / 1e9;
    let is_state_large = state_gb > 0.6 * has;
    let ways = [
        (is_state_large && !recipe.train.shard, "set train.shard = true and start several ranks"),
        (is_state_large && recipe.train.shard, "start more ranks"),
        (is_state_large && recipe.lora.rank == 0, "train adapters with lora.rank = 8"),
        (!is_state_large && examples_per_gpu > 1, "lower train.batch_size and raise train.accumulation"),
        (!is_state_large && !recipe.model.activation_checkpointing, "set model.activation_checkpointing = true"),
        (!is_state_large, "shorten the examples or eval.max_tokens"),
    ];
    let ways: Vec<_> = ways.into_iter().filter_map(|(helps, way)| helps.then_some(way)).collect();
    let message = format!(
        "this run would need about {needed:.2} GB on each GPU, {state_gb:.2} of it for weights and optimiser state, and \
         the GPU has {has:.2}; {}, or use a smaller model. {} states another size",
        ways.join(", "),
        devices::CAPACITY
    );
    require!(state_gb <= has && needed <= DOUBT * has, "{message}");
    if needed > has {
        log::warn!("{message}");
    }
    Ok(())
}
