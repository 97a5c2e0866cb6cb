//! Fitting a run into memory before it starts.

mod curve;
pub mod footprint;
mod rehearsal;

use std::sync::Arc;

use burn::module::Module;
use curve::Curve;
use rehearsal::Rehearsal;
use tacit_core::{Data, Error, MemoryLimit, Method, Result, process_memory};
use tacit_data_core::Dataset;
use tacit_ops::Meter;
use tacit_train::TrainConfig;

use super::open::Run;
use crate::devices;
use crate::model::Model;
use crate::recipe::resolved::ResolvedRecipe;

/// The program and its data, where the process's own size is unknown or includes other runs.
const PROGRAM_BYTES: f64 = 50e6;
/// The allocator holds this much for each byte of activations, as it keeps freed blocks and not all fit a later request.
const USUAL_OVERHEAD: f64 = 1.5;
/// It holds this much once it gives freed blocks back, as it does near the limit.
const LEAST_OVERHEAD: f64 = 1.15;
/// The limit of `train.accumulation`.
const MOST_PASSES: usize = 4096;

/// How much of the limit is left for the estimate's error.
pub struct Margin {
    /// The part of the limit that a run plans to use.
    share: f64,
    /// The overheads to plan for. The first that fits decides.
    overheads: &'static [f64],
}

impl Margin {
    pub const NEW: Self = Self { share: 0.75, overheads: &[USUAL_OVERHEAD, LEAST_OVERHEAD] };
    /// Narrower, so that the same machine does not split a run's batch anew.
    pub const RESUMED: Self = Self { share: 0.85, overheads: &[LEAST_OVERHEAD] };
}

struct StageNeed {
    /// The rows of one micro-batch on one device.
    rows: usize,
    curve: Curve,
    trained_bytes: f64,
}

/// What a run takes beyond what the process holds already.
struct Needs<'a> {
    train: &'a TrainConfig,
    stages: Vec<StageNeed>,
    evaluation: Curve,
    validation_rows: usize,
    /// The devices of this process.
    devices: f64,
}

impl Needs<'_> {
    /// Training and validation, with each micro-batch split into `parts`.
    fn training(&self, parts: usize, overhead: f64) -> f64 {
        // AdamW's moments and any EMA; and with several micro-batches, the sum of the gradients.
        let state = 2.0 + f64::from(self.train.ema > 0.0);
        let summed = f64::from(self.train.accumulation * parts > 1);
        let of_stage = |stage: &StageNeed| {
            let pass = stage.curve.at(stage.rows.div_ceil(parts));
            // Gradients have the same sizes at every step, so their blocks are used again.
            let gradients = stage.trained_bytes.min(pass);
            let updating = LEAST_OVERHEAD * gradients + overhead * (pass - gradients);
            let updating = summed * stage.trained_bytes + self.devices * updating;
            let validated = stage.rows.max(self.stages[self.stages.len() - 1].rows).div_ceil(parts);
            state * stage.trained_bytes + updating.max(self.testing(validated.min(self.validation_rows), overhead))
        };
        self.stages.iter().map(of_stage).fold(0.0, f64::max)
    }

    fn testing(&self, rows: usize, overhead: f64) -> f64 {
        overhead * self.evaluation.at(rows)
    }
}

/// Estimates the run's peak memory in MiB. Where that leaves less than `margin`, it splits each batch into
/// accumulated passes and lowers `eval.batch_size`, or else refuses. `None` on a GPU, without the metered allocator,
/// or for a sharded run, which a rehearsal on one rank would overrate.
pub fn fit(run: &mut Run, model: &Model, data: &Arc<Dataset>, margin: Margin) -> Result<Option<u64>> {
    let context = &run.context;
    if run.recipe.train.shard && context.team().size() > 1 {
        return Ok(None);
    }
    let Some(limit) = MemoryLimit::of_process()? else { return Ok(None) };
    let Some(meter) = tacit_ops::is_cpu(context.device()).then(Meter::new).flatten() else { return Ok(None) };
    let resident = process_memory("VmRSS").filter(|_| context.runs_at_once == 1);
    let held = resident.map_or(PROGRAM_BYTES + 4.0 * model.num_params() as f64, |bytes| bytes as f64);
    let sharers = context.runs_at_once * devices::ranks_on_this_machine();
    let allowed = margin.share * limit.bytes as f64 / sharers as f64;
    let room = allowed - held;

    let recipe = run.recipe.clone();
    let train = &recipe.train;
    let team = context.team();
    let rehearsal = Rehearsal { meter, model, data, recipe: &recipe, room };
    let stages = (0..model.stages().len()).map(|stage| (stage, train.of_stage(stage))).filter(|(_, own)| own.steps > 0);
    let examples = stages.clone().map(|(_, own)| own.steps * (own.batch_size * own.accumulation) as u64).sum();
    let longest = rehearsal::longest_trained(data, examples)?;
    if longest.is_empty() {
        return Ok(None);
    }
    let measure = |(stage, own): (usize, TrainConfig)| {
        let rows = own.batch_size / team.shards();
        let (curve, trained) = rehearsal.training(&longest, stage, rows);
        StageNeed { rows, curve, trained_bytes: 4.0 * trained as f64 }
    };
    let stages: Vec<_> = stages.map(measure).collect();
    let tested = recipe.eval.batch_size.min(data.test().len() * recipe.eval.samples as usize);
    let validation_rows = data.validation().len();
    let evaluation = rehearsal.evaluation(tested.max(validation_rows.min(train.batch_size)));
    let needs = Needs { train, stages, evaluation, validation_rows, devices: (team.shards() / team.size()) as f64 };

    let too_much = |what: &str, bytes: f64| {
        let sharing = if sharers > 1 { format!(" for {sharers} runs or ranks") } else { String::new() };
        format!("{what} would need about {:.1} GB, and {limit}{sharing}", (held + bytes) / 1e9)
    };
    let divides = |parts: &usize| needs.stages.iter().all(|stage| stage.rows.is_multiple_of(*parts));
    let splits = (1..=MOST_PASSES / train.accumulation).filter(divides);
    let overheads = || margin.overheads.iter().copied();
    let parts = overheads().find_map(|overhead| splits.clone().find(|&parts| needs.training(parts, overhead) <= room));
    let test_rows = overheads().find_map(|overhead| (1..=tested).rfind(|&rows| needs.testing(rows, overhead) <= room));
    let (Some(parts), Some(test_rows)) = (parts, test_rows) else {
        let least = needs.training(usize::MAX / MOST_PASSES, LEAST_OVERHEAD).max(needs.testing(1, LEAST_OVERHEAD));
        return Err(Error::Input(match least <= room {
            true => format!(
                "{}; lower train.batch_size and any train.stage_batch_sizes, which cannot be split into equal passes that fit",
                too_much("a batch", needs.training(1, USUAL_OVERHEAD))
            ),
            false => format!(
                "{}, of which a run may plan on {:.0}%; {}",
                too_much("even one example at a time", least),
                100.0 * margin.share,
                advice(&recipe)
            ),
        }));
    };

    if parts > 1 {
        let split = &mut run.recipe.train;
        split.accumulation *= parts;
        let sizes = split.stage_batch_sizes.iter_mut().chain([&mut split.batch_size]);
        sizes.for_each(|size| *size = size.div_ceil(parts).next_multiple_of(team.shards()));
        log::warn!(
            "{}; so each batch is split into {parts} accumulated passes (train.batch_size = {}, train.accumulation = {})",
            too_much(&format!("a batch of {}", train.batch_size), needs.training(1, USUAL_OVERHEAD)),
            split.batch_size,
            split.accumulation
        );
    }
    if test_rows < tested {
        run.recipe.eval.batch_size = test_rows;
        let what = format!("evaluating {tested} examples at once");
        log::warn!("{}; so eval.batch_size is {test_rows}", too_much(&what, needs.testing(tested, USUAL_OVERHEAD)));
    }
    let peak = held + needs.training(parts, USUAL_OVERHEAD).max(needs.testing(test_rows, USUAL_OVERHEAD));
    let peak = limit.bytes.min(peak as u64);
    let so_far = resident.and(process_memory("VmHWM")).unwrap_or(0);
    Ok(Some(peak.max(so_far) >> 20))
}

/// The settings that make one example take less.
fn advice(recipe: &ResolvedRecipe) -> String {
    let is_set =
        |method: &&str| recipe.sections.get(*method).and_then(toml::Value::as_table).is_some_and(|own| !own.is_empty());
    let mut ways: Vec<_> =
        recipe.method.split('+').filter(is_set).map(|method| format!("lower the sizes in [{method}]")).collect();
    if !recipe.model.activation_checkpointing {
        ways.push("set model.activation_checkpointing = true".into());
    }
    ways.push("shorten the examples (data.window, or model.context with data.too_long) or eval.max_tokens".into());
    let smaller = match (recipe.pretrained.model.is_empty(), recipe.lora.rank) {
        (true, _) => "lower model.width or model.layers",
        (false, 0) => "train adapters with lora.rank = 8",
        (false, _) => "use a smaller model",
    };
    format!("{}, or {smaller}", ways.join(", "))
}
