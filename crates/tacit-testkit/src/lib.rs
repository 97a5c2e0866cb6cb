//! Checks that the tests of the tacit crates share, and a transformer to check against.

mod mock_hub;
mod reference;
mod running;

use burn::prelude::*;
pub use mock_hub::{COMMIT, MockHub};
use rand::RngExt;
pub use reference::Reference;
use tacit_backbone::{Backbone, BackboneConfig};
use tacit_core::parameters::{self, Flat};
use tacit_core::{
    Ablation, Data, Decoding, Features, Method, Prediction, Prompt, Result, Sequence, Step, Streams, Token, Vocabulary,
};

/// The size of the tests' vocabulary. Token 0 is the end and token 1 the separator.
pub const TOKENS: usize = 11;

/// A small shape whose weights are large enough for every path to matter.
pub fn config() -> BackboneConfig {
    let mut config = BackboneConfig::default();
    config.layers = 2;
    config.width = 16;
    config.heads = 2;
    config.context = 32;
    config.init_std = 0.25;
    config
}

/// A backbone under autodiff, with its biases and norms moved off their initial values.
pub fn backbone(config: &BackboneConfig) -> Backbone {
    perturbed(config.init(Vocabulary::new(TOKENS, 0, 1), 3, &Device::flex().autodiff()).unwrap())
}

/// `module` with noise on every parameter, so that none is at a special value such as 0.
pub fn perturbed<M: Module>(module: M) -> M {
    parameters::map(module, |name, flat| {
        let noise = noise(name, &flat) * 0.1;
        Flat::from_parts(flat.shape, flat.values + noise)
    })
}

/// Sequences whose prompts and answers differ in length.
pub fn batch() -> Vec<Sequence> {
    vec![
        Sequence::new(vec![4, 9, 1], vec![2, 7, 5, 8, 3, 0]),
        Sequence::new(vec![6, 2, 10, 3, 5, 1], vec![9, 0]),
        Sequence::new(vec![1], vec![8, 8, 4, 6, 0]),
    ]
}

/// A tensor's elements.
pub fn values<const D: usize>(tensor: Tensor<D>) -> Vec<f64> {
    tensor.into_data().iter::<f64>().collect()
}

/// The largest difference between two lists of one length.
#[track_caller]
pub fn distance(a: &[f64], b: &[f64]) -> f64 {
    assert!(!a.is_empty() && a.len() == b.len(), "{} and {} values", a.len(), b.len());
    assert!(a.iter().chain(b).all(|value| value.is_finite()));
    a.iter().zip(b).map(|(a, b)| (a - b).abs()).fold(0.0, f64::max)
}

/// Asserts that two lists agree as far as f32 allows.
#[track_caller]
pub fn assert_close(a: &[f64], b: &[f64]) {
    assert!(distance(a, b) < 2e-4, "{a:?}\n{b:?}");
}

/// The mean of some numbers.
pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn noise(name: &str, like: &Flat) -> Tensor<1> {
    let mut rng = Streams::new(0).named(name).rng();
    let draws: Vec<f32> = (0..like.values.dims()[0]).map(|_| rng.random_range(-1.0..1.0)).collect();
    Tensor::from_data(draws.as_slice(), &like.values.device())
}

/// Holds every parameter's gradient to central differences, along itself and along a random direction.
#[track_caller]
pub fn check_gradients(model: &impl Method) {
    check_gradients_on(model, &batch());
}

/// The same on a batch of your own.
#[track_caller]
pub fn check_gradients_on(model: &impl Method, batch: &[Sequence]) {
    const STEP: f64 = 4e-3;
    let loss = |model: &_| Method::loss(model, batch, &mut Step::training(1, 0)).unwrap().total().unwrap();
    let gradients = parameters::gradients(model, loss(model).backward());
    assert_eq!(gradients.len(), parameters::trainable(model).len(), "a parameter has no gradient");
    for (name, gradient) in gradients {
        for direction in [noise(&name, &gradient), gradient.values.clone() + noise(&name, &gradient) * 1e-4] {
            let direction = direction.clone() / direction.square().sum().sqrt().into_scalar::<f32>();
            let loss_at = |step: f64| {
                let moved = parameters::map(model.valid(), |other, flat| match other == name {
                    true => Flat::from_parts(flat.shape, flat.values + direction.clone() * step),
                    false => flat,
                });
                loss(&moved.train()).into_scalar::<f64>()
            };
            let measured = (loss_at(STEP) - loss_at(-STEP)) / (2.0 * STEP);
            let claimed = (gradient.values.clone() * direction).sum().into_scalar::<f64>();
            assert!(
                (measured - claimed).abs() < 1e-3 + 0.01 * claimed.abs(),
                "{name}: {claimed} but measured {measured}"
            );
        }
    }
}

/// Holds the losses and predictions of a padded batch to those of its sequences alone.
#[track_caller]
pub fn check_batching(model: &impl Method) {
    check_batching_on(model, batch());
}

/// Holds a method on a backbone that reads images to using them, each in its own row.
#[track_caller]
pub fn check_images<M: Method>(build: impl Fn(Backbone) -> M) {
    let model = build(backbone(&config()).with_images([2, 3], 1).unwrap());
    let with_images = |seed| {
        let mut batch = batch();
        for row in [0, 2] {
            batch[row].prompt.image =
                Some(Features::new(2, Streams::new(seed).at(row as u64).normals().take(6).collect()));
        }
        batch
    };
    let loss = |seed| model.loss(&with_images(seed), &mut Step::training(0, 0)).unwrap().total().unwrap();
    assert!(distance(&values(loss(0)), &values(loss(1))) > 1e-3, "the image makes no difference");
    assert!(parameters::gradients(&model, loss(0).backward()).iter().any(|(name, _)| name.contains("projector.up")));
    check_batching_on(&model, with_images(0));
}

/// Data that only judges: a prediction is right if it is the one that is listed with its prompt.
pub struct Expecting<'a>(pub &'a [Sequence], pub Vec<Prediction>);

impl Data for Expecting<'_> {
    fn training(&self, range: std::ops::Range<u64>) -> Result<Vec<Sequence>> {
        Ok(range.zip(self.0.iter().cycle()).map(|(_, sequence)| sequence.clone()).collect())
    }

    fn validation(&self) -> &[Sequence] {
        &[]
    }

    fn decoding(&self) -> Option<Decoding> {
        None
    }

    fn is_right(&self, sequence: &Sequence, prediction: &Prediction) -> Option<bool> {
        let row = self.0.iter().position(|listed| listed.prompt.tokens == sequence.prompt.tokens)?;
        Some(self.1[row] == *prediction)
    }
}

/// Sequences to train on in turn, and a reward that is a function of the tokens that were written.
pub struct Rewarding(pub fn(&[Token]) -> f64, pub fn() -> Vec<Sequence>);

impl Rewarding {
    /// A reward that differs between almost any two answers.
    pub const VARIED: Self = Self(|tokens| tokens.iter().map(|&token| (token as f64).sin().powi(2)).sum(), with_steps);

    /// A training step of a stage, on this data.
    pub fn step(&self, stage: usize) -> Step<'_> {
        let mut step = Step::training(5, 0);
        step.stage = stage;
        step.data = Some(self as &dyn Data);
        step
    }
}

impl Data for Rewarding {
    fn training(&self, range: std::ops::Range<u64>) -> Result<Vec<Sequence>> {
        let all = self.1();
        Ok(range.map(|index| all[index as usize % all.len()].clone()).collect())
    }

    fn validation(&self) -> &[Sequence] {
        &[]
    }

    fn decoding(&self) -> Option<Decoding> {
        Some(Decoding::greedy(6))
    }

    fn is_right(&self, _: &Sequence, prediction: &Prediction) -> Option<bool> {
        Some(self.0(&prediction.tokens) >= 1.0)
    }

    fn rewards(&self, answers: &[(&Sequence, &Prediction)]) -> Result<Vec<Option<f64>>> {
        Ok(answers.iter().map(|(_, prediction)| Some(self.0(&prediction.tokens))).collect())
    }
}

/// The tests' [`batch`] with written steps.
pub fn with_steps() -> Vec<Sequence> {
    let mut batch = batch();
    let steps = [vec![vec![3, 4], vec![5]], vec![vec![10, 2, 2, 7]], vec![vec![6]]];
    batch.iter_mut().zip(steps).for_each(|(sequence, steps)| sequence.steps = steps);
    batch
}

/// Prompts that are all different and equally long.
pub fn even_prompts() -> Vec<Prompt> {
    (2..TOKENS).map(|token| Prompt::new(vec![token, 2 + (token * 4) % 9, 12 - token, 1])).collect()
}

/// A model's greedy answers to [`even_prompts`]: as it is, without thoughts, and with the next prompt's thoughts.
#[track_caller]
pub fn ablated(model: &impl Method, most: usize) -> [Vec<Vec<Token>>; 3] {
    let model = model.valid();
    let prompts = even_prompts();
    let decoding = Decoding::greedy(most);
    let with = |ablation: Ablation<'_>| model.predict_ablated(&prompts, ablation, &decoding).unwrap().unwrap();
    let plain = model.predict(&prompts, &decoding).unwrap();
    assert_eq!(with(Ablation::Swapped(&prompts)), plain, "its own thoughts must change nothing");
    let others = [&prompts[1..], &prompts[..1]].concat();
    let all = [plain, with(Ablation::Removed), with(Ablation::Swapped(&others))];
    assert!(all[0] != all[1] && all[0] != all[2], "an ablation changes no answer");
    all.map(|predictions| predictions.into_iter().map(|prediction| prediction.tokens).collect())
}

/// Holds a step of reinforcement learning to seeing no more of its batch than the prompts.
#[track_caller]
pub fn check_rollouts_ignore_answers(model: &impl Method) {
    let gradients = |batch: Vec<Sequence>| {
        let losses = model.loss(&batch, &mut Rewarding::VARIED.step(model.stages().len() - 1)).unwrap();
        let gradients = parameters::gradients(model, losses.total().unwrap().backward());
        gradients.into_iter().flat_map(|(_, flat)| values(flat.values)).collect::<Vec<_>>()
    };
    let bare = batch().into_iter().map(|sequence| Sequence::new(sequence.prompt.tokens, Vec::new()));
    let full = gradients(with_steps());
    assert!(full.iter().any(|&slope| slope != 0.0) && full == gradients(bare.collect()));
}

/// [`check_batching`] on a batch of your own.
#[track_caller]
pub fn check_batching_on(model: &impl Method, batch: Vec<Sequence>) {
    let model = model.valid();
    let losses = |batch: &[Sequence]| model.loss(batch, &mut Step::evaluation()).unwrap();
    let together = losses(&batch);
    let alone = batch.chunks(1).map(losses).collect::<Vec<_>>();
    // A term without weight may be a statistic of the whole batch.
    for term in together.terms().iter().filter(|term| term.weight != 0.0) {
        let parts = alone.iter().flat_map(|losses| losses.terms()).filter(|part| part.name == term.name);
        let sum: f64 = parts.map(|part| values(part.mean.clone())[0] * part.count as f64).sum();
        assert_close(&[sum / term.count as f64], &[together.value(term.name)]);
    }

    let prompts: Vec<_> = batch.into_iter().map(|sequence| sequence.prompt).collect();
    let mut lengths = std::collections::HashSet::new();
    for seed in 0..6 {
        let mut decoding = Decoding::greedy(12);
        decoding.temperature = seed as f64;
        decoding.seed = seed;
        let alone: Vec<_> = prompts.chunks(1).flat_map(|prompt| model.predict(prompt, &decoding).unwrap()).collect();
        assert_eq!(model.predict(&prompts, &decoding).unwrap(), alone);
        lengths.extend(alone.iter().map(|prediction| prediction.tokens.len()));
    }
    assert!(lengths.len() > 2, "rows must finish at different times for this check to mean anything");
    running::check(&model, &prompts);
}
