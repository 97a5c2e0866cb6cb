//! Two suites on every method's training step: whether a device agrees with the CPU, and what the step asks of a GPU.

use std::ops::Range;
use std::sync::Arc;

use burn::prelude::*;
use rand::RngExt;
use tacit_core::parameters::Flat;
use tacit_core::{
    Data, Decoding, Error, Features, Prediction, Result, Sequence, Step, Streams, Vocabulary, noise_rows, require,
};
use tacit_ops::{Traffic, read};
use tacit_train::Team;

use super::table::Tables;
use crate::arguments::Bench;
use crate::console::Answer;
use crate::device;
use crate::model::Model;
use crate::recipe::{Draft, Recipe};
use crate::registry;
use crate::run::with_method;

const PRESET: &str = include_str!("../../recipes/devices.toml");
const TOKENS: usize = 16;
const TOLERANCE: f64 = 1e-3;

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

fn build(method: &str, assignments: &[String], device: &Device) -> Result<(Recipe, Box<dyn Model>)> {
    let recipe = Draft::new(method, "").with_preset(PRESET).resolve(assignments)?;
    with_method(recipe.model.init(Vocabulary::new(TOKENS, 0, 1), recipe.seed, device)?, &recipe)
        .map(|model| (recipe, model))
}

fn methods(arguments: &Bench) -> Vec<String> {
    let all =
        || registry::methods().map(|entry| entry.name).chain(["amvl+dart+mutor+grpo"]).map(String::from).collect();
    if arguments.methods.is_empty() { all() } else { arguments.methods.clone() }
}

/// Many weights start at 0, and would hide the paths behind them.
fn stirred(name: &str, flat: Flat) -> Flat {
    let noise = noise_rows([Streams::new(0).named(name)], flat.values.dims()[0], &flat.values.device());
    Flat::from_parts(flat.shape, flat.values + noise.squeeze_dim(0) * 0.05)
}

pub fn agreement(arguments: &Bench) -> Result<Answer> {
    let name = &arguments.hardware.device;
    let mut rows = Vec::new();
    let mut failed = Vec::new();
    require!(name != "cpu", "this suite holds a device to the CPU; give --device wgpu or --device cuda");
    let device = device::open(name)?;
    let batch = ONE_BATCH.training(0..4)?;
    for method in methods(arguments) {
        log::info!("comparing {method}");
        let (recipe, fresh) = build(&method, &arguments.settings.with(["train.steps=2".into()]), &Device::flex())?;
        let mut model = fresh.on(&Device::flex());
        for (index, stage) in model.stages().iter().enumerate() {
            model =
                model.begun(index, &ONE_BATCH, &|name, flat| if index == 0 { stirred(name, flat) } else { flat })?;
            let measure = |device: &Device| {
                let mut step = Step::training(1, 0);
                step.stage = index;
                step.progress = 0.5;
                step.data = Some(&ONE_BATCH as &dyn Data);
                let (loss, gradients) = model.on(device).gradients(&batch, &mut step)?;
                let gradients = gradients.into_iter().flat_map(|(_, flat)| read(flat.values)).map(f64::from);
                Ok([vec![loss], gradients.collect()])
            };
            let expected: [Vec<f64>; 2] = measure(&Device::flex())?;
            let found = measure(&device)?;
            let gaps = [0, 1].map(|part| gap(&expected[part], &found[part]));
            failed.extend((!gaps.iter().all(|&gap| gap <= TOLERANCE)).then(|| format!("{method} ({})", stage.name)));
            rows.push(
                [method.clone(), stage.name.into()].into_iter().chain(gaps.map(|gap| format!("{gap:.1e}"))).collect(),
            );
        }
        let [expected, found] = [&Device::flex(), &device].map(|device| {
            let (model, loss) = fresh.on(device).trained(Arc::new(ONE_BATCH), &recipe.train)?;
            Ok((loss, model.predict(&Sequence::prompts(&batch), &Decoding::greedy(6), 4)?))
        });
        let (expected, answers) = expected?;
        let (found, its_answers) = found?;
        failed.extend(
            (!(gap(&[expected], &[found]) <= TOLERANCE && answers == its_answers))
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
         The loss and the greedy answers after two updates in each stage are compared too.",
    );
    match failed.is_empty() {
        true => Ok(answer),
        false => Err(Error::Failure(format!("{}{name} differs from the CPU in {}", answer.text, failed.join(", ")))),
    }
}

fn gap(expected: &[f64], found: &[f64]) -> f64 {
    let largest = expected.iter().fold(1.0, |most: f64, value| most.max(value.abs()));
    let gaps = expected.iter().zip(found).map(|(a, b)| (a - b).abs() / largest);
    gaps.max_by(f64::total_cmp).filter(|_| expected.len() == found.len()).unwrap_or(f64::NAN)
}

pub fn traffic(arguments: &Bench) -> Result<Answer> {
    let device = device::open(&arguments.hardware.device)?;
    let steps = arguments.length.steps.unwrap_or(50);
    let mut rows = Vec::new();
    for method in methods(arguments) {
        log::info!("counting {method}");
        let count = |steps: u64, layers: usize| {
            Traffic::start();
            let own = [format!("train.steps={steps}"), format!("model.layers={layers}")];
            let (recipe, model) = build(&method, &arguments.settings.with(own), &device)?;
            let all = steps * model.stages().len() as u64;
            let mut step = model.into_steps(Arc::new(Ragged(u64::MAX)), &recipe.train, Team::default())?;
            (1..=all).try_for_each(|number| step(number.is_multiple_of(recipe.train.log_every)))?;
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
