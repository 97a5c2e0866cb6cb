//! The trainer on toy methods, in each of the four shapes of training.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use burn::module::Param;
use burn::prelude::*;
use rand::RngExt;
use tacit_core::*;
use tacit_train::*;

#[path = "trainer/curriculum.rs"]
mod curriculum;
#[path = "trainer/optimisers.rs"]
mod optimisers;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    /// Pulls the sum of its two weights to the mean answer token.
    Plain,
    /// The same with noise and carried state, in two stages.
    Everything,
    /// Gives a loss that is not a number from this share of the run on.
    Diverging(f64),
    /// Learns from rewards alone that token 1 is right.
    Rewarded,
}

#[derive(Module, Debug)]
struct Toy {
    first: Param<Tensor<2>>,
    second: Param<Tensor<1>>,
    #[module(skip)]
    shape: Shape,
}

fn toy(shape: Shape) -> Toy {
    let device = Device::flex();
    Toy { first: Param::from_data([[1.0]], &device), second: Param::from_data([0.5], &device), shape }
}

fn weights(toy: &Toy) -> [f64; 2] {
    [toy.first.val().into_scalar(), toy.second.val().into_scalar()]
}

fn prediction(token: Token) -> Prediction {
    let mut prediction = Prediction::default();
    prediction.tokens.push(token);
    prediction
}

impl Method for Toy {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let (mut sum, mut rng) = (self.first.val().reshape([1]) + self.second.val(), step.streams.rng());
        match self.shape {
            Shape::Everything if step.training => {
                // Several updates must see one batch, and each must get what the one before left.
                let prompt = batch[0].prompt.tokens[0] as f32;
                if step.update > 0 {
                    assert_eq!(step.carry.take::<1>("prompt").unwrap().into_scalar::<f32>(), prompt);
                    sum = sum + step.carry.take::<1>("sum").unwrap().autodiff() * 0.1 + rng.random::<f64>();
                }
                step.carry.put("prompt", Tensor::<1>::from_data([prompt], &Device::flex()));
                step.carry.put("sum", sum.clone());
            }
            Shape::Diverging(from) if step.training && step.progress >= from => {
                return Ok(Losses::default().with("fragile", sum * f64::NAN, 1));
            }
            Shape::Rewarded => {
                let chance = burn::tensor::activation::sigmoid(sum - 4.0);
                let token = usize::from(rng.random_bool(0.5));
                let advantage = step.rewards(&[(&batch[0], &prediction(token))])?[0] - 0.5;
                return Ok(Losses::default().with(
                    "policy",
                    if token == 1 { chance } else { -chance + 1.0 } * -advantage,
                    1,
                ));
            }
            _ => {}
        }
        let targets: Vec<f32> = batch.iter().flat_map(|sequence| &sequence.answer).map(|&token| token as f32).collect();
        let errors = Tensor::<1>::from_data(&targets[..], &sum.device()) - sum;
        Ok(Losses::default().with("squared", errors.square().mean(), targets.len()))
    }

    fn predict(&self, prompts: &[Prompt], _: &Decoding) -> Result<Vec<Prediction>> {
        Ok(vec![prediction(usize::from(weights(self).iter().sum::<f64>() > 4.0)); prompts.len()])
    }

    fn stages(&self) -> Vec<Stage> {
        let stage = |name, frozen: &str| {
            let mut stage = Stage::new(name);
            (stage.frozen, stage.updates_per_batch) = (vec![frozen.into()], 3);
            stage
        };
        if self.shape == Shape::Everything {
            vec![stage("one", "second"), stage("two", "first")]
        } else {
            vec![Stage::new("train")]
        }
    }
}

/// Example `i` has the answer `[4]`, `[8, 8]` or `[6, 6, 6]` in turn. It can stop a run as it is drawn.
struct Counting {
    validation: Vec<Sequence>,
    stop: Option<(u64, Interrupter)>,
}

fn data(validation_answer: Token, stop: Option<(u64, Interrupter)>) -> Arc<Counting> {
    Arc::new(Counting { validation: vec![Sequence::new(vec![0], vec![validation_answer])], stop })
}

impl Data for Counting {
    fn training(&self, range: Range<u64>) -> Result<Vec<Sequence>> {
        self.stop.iter().filter(|(at, _)| range.contains(at)).for_each(|(_, interrupter)| interrupter.stop(None));
        Ok(range
            .map(|index| index as usize)
            .map(|index| Sequence::new(vec![index], vec![[4, 8, 6][index % 3]; index % 3 + 1]))
            .collect())
    }

    fn validation(&self) -> &[Sequence] {
        &self.validation
    }

    fn decoding(&self) -> Option<Decoding> {
        (self.validation[0].answer == [1]).then(|| Decoding::greedy(1))
    }

    fn is_right(&self, _: &Sequence, prediction: &Prediction) -> Option<bool> {
        Some(prediction.tokens == [1])
    }
}

fn config(steps: u64) -> TrainConfig {
    let mut config = TrainConfig::default();
    (config.steps, config.batch_size, config.learning_rate, config.warmup_steps) = (steps, 2, 0.1, 0);
    (config.decay, config.validate_every, config.checkpoint_every, config.log_every) = (Decay::Constant, 4, 5, 1);
    config
}

fn after_steps(shape: Shape, config: &TrainConfig, steps: u64) -> [f64; 2] {
    let mut session = Session::new(toy(shape), data(6, None), config, 0).unwrap();
    (0..steps).for_each(|_| drop(session.step().unwrap()));
    weights(&session.model())
}

#[track_caller]
fn assert_close(a: [f64; 2], b: [f64; 2]) {
    assert!((a[0] - b[0]).abs() + (a[1] - b[1]).abs() < 1e-5, "{a:?} {b:?}");
}

fn files(folder: &Path, names: &[&str]) -> Vec<Vec<u8>> {
    names.iter().map(|name| std::fs::read(folder.join(name)).unwrap()).collect()
}

#[test]
fn updates_follow_adamw_with_global_clipping_and_an_average() {
    let mut config = config(3);
    (config.weight_decay, config.clip, config.ema, config.epsilon) = (0.5, 12.0, 0.15, 0.5);
    let (mut weights, mut average, mut first, mut second) = ([1.0, 0.5], [1.0, 0.5], 0.0, 0.0);
    for (step, target) in (1..).zip([20.0 / 3.0, 22.0 / 4.0, 34.0 / 5.0]) {
        // Both weights have this gradient, so its global norm is √2 times its size.
        let gradient: f64 = 2.0 * (weights[0] + weights[1] - target);
        let gradient = gradient * (12.0 / (gradient.abs() * 2f64.sqrt())).min(1.0);
        (first, second) = (0.9 * first + 0.1 * gradient, 0.999 * second + 0.001 * gradient * gradient);
        let change = 0.1 * first / (1.0 - 0.9f64.powi(step)) / ((second / (1.0 - 0.999f64.powi(step))).sqrt() + 0.5);
        weights = [weights[0] * 0.95 - change, weights[1] - change];
        let kept = if step == 1 { 0.1 } else { 0.15 };
        average = [0, 1].map(|index| kept * average[index] + (1.0 - kept) * weights[index]);
    }
    assert_close(after_steps(Shape::Plain, &config, 3), average);
}

#[test]
fn accumulation_equals_a_larger_batch() {
    let [mut whole, mut parts] = [config(5), config(5)];
    (whole.batch_size, parts.accumulation, whole.clip, parts.clip) = (4, 2, 0.0, 0.0);
    assert_close(after_steps(Shape::Plain, &parts, 5), after_steps(Shape::Plain, &whole, 5));
}

#[test]
fn each_stage_trains_its_own_parts() {
    let [first, both] = [6, 12].map(|steps| after_steps(Shape::Everything, &config(6), steps));
    assert!(first[0] > 1.3 && first[1] == 0.5 && both[0] == first[0] && both[1] > 0.8, "{first:?} {both:?}");

    let mut config = config(2);
    config.frozen = vec!["first".into()];
    assert_eq!(after_steps(Shape::Plain, &config, 2)[0], 1.0);
    config.frozen = vec!["firs".into()];
    assert!(
        Session::new(toy(Shape::Plain), data(6, None), &config, 0)
            .is_err_and(|error| error.to_string().contains("first, second"))
    );
}

#[test]
fn an_early_stage_can_have_its_own_length_and_rate() {
    let mut own = config(6);
    (own.stage_steps, own.stage_rates) = (vec![2], vec![0.01]);
    // Adam's first steps each move a weight by about the rate.
    let [first, both] = [2, 4].map(|steps| after_steps(Shape::Everything, &own, steps));
    assert!(
        (first[0] - 1.02).abs() < 3e-3 && both[0] == first[0] && (both[1] - 0.7).abs() < 0.03,
        "{first:?} {both:?}"
    );
    own.stage_steps = vec![0];
    assert_eq!(after_steps(Shape::Everything, &own, 3)[0], 1.0);
    let refused = Session::new(toy(Shape::Plain), data(6, None), &own, 0);
    assert!(refused.is_err_and(|error| error.to_string().contains("train.stage_steps has 1 item")));
}

#[test]
fn a_method_can_learn_from_rewards() {
    let folder = tempfile::tempdir().unwrap();
    let outcome = Trainer::new(config(30), 0, folder.path()).fit(toy(Shape::Rewarded), data(1, None)).unwrap();
    let accuracy = |model: &Toy| {
        evaluate(model, &*data(1, None), data(1, None).validation(), Some(&Decoding::greedy(1)), 4).unwrap().accuracy
    };
    assert_eq!((accuracy(&toy(Shape::Rewarded)), accuracy(&outcome.model)), (Some(0.0), Some(1.0)));
}

#[test]
fn the_best_checkpoint_is_kept_and_progress_is_shown() {
    // Training pulls the sum from 1.5 past the 3 that validation wants, at 0.2 a step.
    let (folder, (sender, shown)) = (tempfile::tempdir().unwrap(), std::sync::mpsc::channel());
    let trainer =
        Trainer::new(config(20), 0, folder.path()).with_progress(move |progress| sender.send(progress).unwrap());
    let outcome = trainer.fit(toy(Shape::Plain), data(3, None)).unwrap();
    assert_eq!((outcome.step, outcome.best_step), (20, 8));
    assert_eq!(weights(&outcome.model), after_steps(Shape::Plain, &config(20), 8));
    let last = shown.try_iter().last().unwrap();
    assert_eq!((last.step, last.steps, Some(last.loss)), (20, 20, outcome.loss));
}

#[test]
fn progress_shows_the_steps_that_a_deadline_leaves() {
    let (folder, (sender, shown)) = (tempfile::tempdir().unwrap(), std::sync::mpsc::channel());
    let passed = tacit_train::internal::Deadline {
        end: std::time::Instant::now(),
        shares: vec![1.0],
        validation: 0.0,
        reserve: 0.0,
        store: Arc::new(|_| Ok(())),
    };
    let trainer = Trainer::new(config(20), 0, folder.path()).until(passed);
    let trainer = trainer.with_progress(move |progress| sender.send(progress).unwrap());
    trainer.fit(toy(Shape::Plain), data(3, None)).unwrap();
    let shown: Vec<_> = shown.try_iter().map(|progress| (progress.step, progress.steps)).collect();
    assert_eq!(shown, [(1, 20), (2, 20), (3, 3)]);
}

#[test]
fn a_run_that_is_stopped_and_resumed_ends_bit_for_bit_as_an_unbroken_one() {
    let names = ["checkpoints/step-00000018.safetensors", "checkpoints/best.safetensors", "metrics.jsonl"];
    let (unbroken, mut config) = (tempfile::tempdir().unwrap(), config(9));
    (config.ema, config.accumulation, config.decay) = (0.9, 2, Decay::Cosine);
    Trainer::new(config.clone(), 7, unbroken.path()).fit(toy(Shape::Everything), data(6, None)).unwrap();
    for (stop_at, loses_a_checkpoint) in [(0, false), (4, true), (8, true), (12, false), (16, true), (16, false)] {
        let (folder, interrupter) = (tempfile::tempdir().unwrap(), Interrupter::new());
        let trainer = Trainer::new(config.clone(), 7, folder.path());
        let stopped = trainer
            .clone()
            .with_interrupter(interrupter.clone())
            .fit(toy(Shape::Everything), data(6, Some((stop_at, interrupter))))
            .unwrap();
        assert!(stopped.interrupted && stopped.step == stop_at / 4 * 3);
        if loses_a_checkpoint {
            std::fs::remove_file(folder.path().join(format!("checkpoints/step-{:08}.safetensors", stopped.step)))
                .unwrap();
        }
        trainer.fit(toy(Shape::Everything), data(6, None)).unwrap();
        assert!(files(folder.path(), &names) == files(unbroken.path(), &names), "stopped at example {stop_at}");
    }
}

#[test]
fn resuming_with_other_settings_keeps_a_best_that_is_newer_than_the_checkpoint() {
    let (folder, mut config) = (tempfile::tempdir().unwrap(), config(20));
    config.checkpoint_every = 0;
    assert!(Trainer::new(config.clone(), 0, folder.path()).fit(toy(Shape::Diverging(0.5)), data(3, None)).is_err());
    config.learning_rate = 1e-4;
    assert_eq!(Trainer::new(config, 0, folder.path()).fit(toy(Shape::Plain), data(3, None)).unwrap().best_step, 8);
}

#[test]
fn a_loss_that_is_not_finite_is_named_and_leaves_the_last_good_checkpoint() {
    let (folder, mut config) = (tempfile::tempdir().unwrap(), config(20));
    config.validate_every = 0;
    let error =
        Trainer::new(config.clone(), 0, folder.path()).fit(toy(Shape::Diverging(0.5)), data(6, None)).unwrap_err();
    assert!(matches!(&error, Error::Failure(message) if message.contains("fragile is NaN at step 11")), "{error}");
    let (model, step) = load_best(toy(Shape::Plain), folder.path()).unwrap();
    assert_eq!((step, weights(&model)), (5, after_steps(Shape::Plain, &config, 5)));
}

#[test]
fn a_checkpoint_that_is_cut_short_or_of_another_model_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    Trainer::new(config(2), 0, folder.path()).fit(toy(Shape::Plain), data(6, None)).unwrap();
    let wider = Toy { second: Param::from_data([0.0, 0.0], &Device::flex()), ..toy(Shape::Plain) };
    assert!(load_best(wider, folder.path()).unwrap_err().to_string().contains("weights/second is [1]"));

    let path = folder.path().join("checkpoints/best.safetensors");
    let bytes = std::fs::read(&path).unwrap();
    for length in 0..bytes.len() {
        std::fs::write(&path, &bytes[..length]).unwrap();
        assert!(
            matches!(load_best(toy(Shape::Plain), folder.path()), Err(Error::Input(message)) if message.contains("best.safetensors"))
        );
    }
}
