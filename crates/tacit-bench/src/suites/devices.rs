//! Two suites on every method's training step: whether a device agrees with the CPU, and what the step asks of a GPU.

use std::ops::Range;
use std::sync::Arc;

use burn::prelude::*;
use rand::RngExt;
use tacit::{Context, Model, Recipe, ResolvedRecipe};
use tacit_core::parameters::{self, Flat};
use tacit_core::{
    Data, Decoding, Error, Features, Method, Prediction, Result, Sequence, Step, Streams, Vocabulary, noise_rows,
    require,
};
use tacit_ops::{Traffic, read};
use tacit_train::{Session, TrainConfig};

use crate::options::Options;
use crate::results::Results;
use crate::table::Tables;

const PRESET: &str = include_str!("../../presets/devices.toml");
const TOKENS: usize = 16;
const TOLERANCE: f64 = 1e-3;
/// CUDA may multiply f32 as TF32, which keeps 10 bits of a fraction where f32 keeps 23.
const TF32_TOLERANCE: f64 = 3e-2;

/// Random sequences of many lengths, with all that any method needs: steps, features and rewards.
/// They repeat after this many.
struct Ragged(u64);

const ONE_BATCH: Ragged = Ragged(4);

impl Data for Ragged {
    fn training(&self, range: Range<u64>) -> Result<Vec<Sequence>> {
        let sequence = |index| {
            let mut rng = Streams::new(index).rng();
            let mut tokens =
                |most| (0..rng.random_range(1..most)).map(|_| rng.random_range(2..TOKENS)).collect::<Vec<_>>();
            let mut sequence = Sequence::new([tokens(16), vec![1]].concat(), [tokens(8), vec![0]].concat());
            sequence.steps = vec![tokens(4), tokens(4)];
            sequence.features = Some(Features::new(1, Streams::new(index).normals().take(8).collect()));
            sequence
        };
        Ok(range.map(|index| index % self.0).map(sequence).collect())
    }

    fn validation(&self) -> &[Sequence] {
        &[]
    }

    fn decoding(&self) -> Option<Decoding> {
        Some(Decoding::greedy(6))
    }

    fn is_right(&self, _: &Sequence, prediction: &Prediction) -> Option<bool> {
        Some(prediction.tokens.iter().sum::<usize>().is_multiple_of(2))
    }
}

fn build(method: &str, assignments: &[String], context: &Context, device: &Device) -> Result<(ResolvedRecipe, Model)> {
    let recipe = Recipe::new(method).with_toml(PRESET).set_all(assignments).resolve(context.registry())?;
    let backbone = recipe.model.init(Vocabulary::new(TOKENS, 0, 1), recipe.seed, device)?;
    context.registry().build(backbone, &recipe).map(|model| (recipe, model))
}

fn methods(options: &Options, context: &Context) -> Vec<String> {
    let all = || context.registry().methods().chain(["amvl+dart+mutor+grpo"]).map(String::from).collect();
    if options.methods.is_empty() { all() } else { options.methods.clone() }
}

/// The objective, and the gradients of all weights one after another.
fn loss_and_gradients(model: Model, batch: &[Sequence], step: &mut Step<'_>) -> Result<[Vec<f64>; 2]> {
    let model = model.train();
    let total = model.loss(batch, step)?.total().filter(|total| total.is_autodiff() && total.is_tracked());
    let Some(total) = total else { return Ok([vec![0.0], Vec::new()]) };
    let loss = tacit_ops::read_scalar(total.clone());
    let gradients = parameters::gradients(&model, total.backward());
    Ok([vec![loss], gradients.into_iter().flat_map(|(_, flat)| read(flat.values)).map(f64::from).collect()])
}

/// The last loss and the greedy answers after all the steps of `config`.
fn after_training(model: Model, config: &TrainConfig, batch: &[Sequence]) -> Result<(f64, Vec<Prediction>)> {
    let steps: u64 = (0..model.stages().len()).map(|stage| config.of_stage(stage).steps).sum();
    let mut session = Session::new(model, Arc::new(ONE_BATCH), config, 0)?;
    (0..steps).try_for_each(|_| session.step_unread())?;
    let loss = session.reports()?.last().map_or(0.0, |report| report.loss);
    Ok((loss, tacit_train::predict(&session.model(), &Sequence::prompts(batch), &Decoding::greedy(6), 4)?))
}

/// Many weights start at 0, and would hide the paths behind them.
fn perturbed(name: &str, flat: Flat) -> Flat {
    let noise = noise_rows([Streams::new(0).named(name)], flat.values.dims()[0], &flat.values.device());
    Flat::from_parts(flat.shape, flat.values + noise.squeeze_dim(0) * 0.05)
}

pub fn agreement(options: &Options, context: &Context) -> Result<Results> {
    let name = &options.device;
    let mut rows = Vec::new();
    let mut failed = Vec::new();
    require!(name != "cpu", "this suite holds a device to the CPU; give --device wgpu or --device cuda");
    let is_exact = !name.trim().starts_with("cuda");
    let tolerance = if is_exact { TOLERANCE } else { TF32_TOLERANCE };
    let device = context.device().clone();
    let batch = ONE_BATCH.training(0..4)?;
    for method in methods(options, context) {
        log::info!("comparing {method}");
        let (recipe, fresh) = build(&method, &options.assignments(["train.steps=2".into()]), context, &Device::flex())?;
        let mut model = parameters::map(fresh.valid(), perturbed);
        for (index, stage) in model.stages().iter().enumerate() {
            model = model.begin_stage(index, &ONE_BATCH)?;
            let measure = |device: &Device| {
                let mut step = Step::training(1, 0);
                step.stage = index;
                step.progress = 0.5;
                step.data = Some(&ONE_BATCH as &dyn Data);
                loss_and_gradients(model.valid().to_device(device), &batch, &mut step)
            };
            let expected: [Vec<f64>; 2] = measure(&Device::flex())?;
            let found = measure(&device)?;
            let gaps = [0, 1].map(|part| gap(&expected[part], &found[part]));
            failed.extend((!gaps.iter().all(|&gap| gap <= tolerance)).then(|| format!("{method} ({})", stage.name)));
            rows.push(
                [method.clone(), stage.name.into()].into_iter().chain(gaps.map(|gap| format!("{gap:.1e}"))).collect(),
            );
        }
        let (expected, answers) = after_training(fresh.valid(), &recipe.train, &batch)?;
        let (found, its_answers) = after_training(fresh.valid().to_device(&device), &recipe.train, &batch)?;
        failed.extend(
            (!(gap(&[expected], &[found]) <= tolerance && (answers == its_answers || !is_exact)))
                .then(|| format!("{method} (once trained)")),
        );
    }
    let [expected, found] = [&Device::flex(), &device].map(|device| {
        read(tacit_ops::normal_rows(&[1, u64::MAX], 4096, device)).into_iter().map(f64::from).collect::<Vec<_>>()
    });
    failed.extend((gap(&expected, &found) > TOLERANCE).then(|| "its noise".into()));
    let mut tables = Tables::default();
    tables.add(&format!("{name} against the CPU"), &["Method", "Stage", "Loss", "Gradient"], &rows);
    let answer = tables.with_note(
        "Each is the largest difference, as a share of the largest value or of 1 if that is more.\n\
         The loss after two updates in each stage is compared too, and but for CUDA the greedy answers.",
    );
    match failed.is_empty() {
        true => Ok(answer),
        false => {
            Err(Error::Failure(format!("{}{name} differs from the CPU in {}", answer.markdown, failed.join(", "))))
        }
    }
}

fn gap(expected: &[f64], found: &[f64]) -> f64 {
    let largest = expected.iter().fold(1.0, |most: f64, value| most.max(value.abs()));
    let gaps = expected.iter().zip(found).map(|(a, b)| (a - b).abs() / largest);
    gaps.max_by(f64::total_cmp).filter(|_| expected.len() == found.len()).unwrap_or(f64::NAN)
}

pub fn traffic(options: &Options, context: &Context) -> Result<Results> {
    let device = context.device();
    let steps = options.steps.unwrap_or(50);
    let mut rows = Vec::new();
    for method in methods(options, context) {
        log::info!("counting {method}");
        let count = |steps: u64, layers: usize| {
            Traffic::start();
            let own = [format!("train.steps={steps}"), format!("model.layers={layers}")];
            let (recipe, model) = build(&method, &options.assignments(own), context, device)?;
            let all = steps * model.stages().len() as u64;
            let mut session = Session::new(model, Arc::new(Ragged(u64::MAX)), &recipe.train, 0)?;
            for number in 1..=all {
                session.step_unread()?;
                if number.is_multiple_of(recipe.train.log_every) {
                    session.reports()?;
                }
            }
            Ok((Traffic::so_far().reads as f64 / all as f64, Traffic::so_far().shapes))
        };
        let counts = [(steps, 2), (steps.saturating_mul(4), 2), (steps, 4)].map(|(steps, layers)| count(steps, layers));
        let counts = counts.into_iter().collect::<Result<Vec<_>>>()?;
        let reads = counts.iter().map(|count| format!("{:.1}", count.0));
        rows.push([method].into_iter().chain(reads).chain(counts.iter().map(|count| count.1.to_string())).collect());
    }
    let mut tables = Tables::default();
    let title = "Host reads in a step, and distinct shapes in a run";
    tables.add(
        title,
        &["Method", "Reads", "Reads, longer", "Reads, larger", "Shapes", "Shapes, longer", "Shapes, larger"],
        &rows,
    );
    Ok(tables.with_note(&format!(
        "{steps} steps in each stage on 2 layers; longer is 4 times the steps, and larger twice the layers.\n\
         Shapes are those of matrix products and attentions. The CPU takes a GPU's path here."
    )))
}
