//! The textbook transformer is causal by construction and recomputes everything for each thought, so a leak shows too.

use burn::prelude::*;
use tacit_backbone::Positions;
use tacit_core::{Method, NEXT_TOKEN, Step, Token};
use tacit_testkit::*;

use super::*;

fn settings() -> CodiConfig {
    CodiConfig { thoughts: 2, weight: 3.0, ..CodiConfig::default() }
}

fn deviation(all: &[f64], lost_degrees: usize) -> f64 {
    (all.iter().map(|x| (x - mean(all)).powi(2)).sum::<f64>() / (all.len() - lost_degrees) as f64 + 1e-5).sqrt()
}

fn projected(reference: &Reference, state: &[f64]) -> Vec<f64> {
    let inner = reference.mlp("projection", state, &[0.0; 16]);
    let [scale, shift] = ["projection.scale", "projection.shift"].map(|name| reference.weights(name));
    (0..16).map(|at| (inner[at] - mean(&inner)) / deviation(&inner, 0) * scale[at] + shift[at]).collect()
}

/// The student's inputs up to its separator. The thoughts are those of the prompt `source`.
fn student(reference: &Reference, [prompt, source]: [&[Token]; 2], thoughts: usize) -> Vec<Vec<f64>> {
    let mut theirs = [reference.embed(source), vec![reference.row("markers", 0)]].concat();
    for _ in 0..thoughts {
        theirs.push(projected(reference, &reference.causal(&theirs, 1).pop().unwrap()));
    }
    let end = vec![reference.row("markers", 1), reference.row("tokens", 1)];
    [reference.embed(prompt), theirs.split_off(source.len()), end].concat()
}

#[test]
fn the_loss_is_the_papers() {
    let mut config = config();
    config.positions = Positions::Learned;
    let model = perturbed(settings().init(backbone(&config), 1).unwrap());
    let reference = Reference::of(&model, &config);
    let mut written = Vec::new();
    let mut silent = Vec::new();
    let mut states = [(); 3].map(|()| [Vec::new(), Vec::new()]);
    for (sequence, chain) in with_steps().iter().zip([&[3, 4, 1][..], &[1], &[1]]) {
        let prompt = &sequence.prompt.tokens[..];
        written.extend(reference.losses_after(&reference.embed(prompt), &[chain, &sequence.answer].concat()));
        let quiet = student(&reference, [prompt; 2], 2);
        silent.extend(reference.losses_after(&quiet, &sequence.answer));
        for (depth, [theirs, ours]) in states.iter_mut().enumerate() {
            theirs.extend(reference.after_blocks(&reference.embed(&[prompt, chain].concat()), depth).pop().unwrap());
            ours.extend(reference.after_blocks(&quiet, depth).pop().unwrap());
        }
    }
    let by_layer = states.map(|[theirs, ours]| {
        let smooth = |gap: f64| if gap < 1.0 { 0.5 * gap * gap } else { gap - 0.5 };
        mean(&theirs.iter().zip(ours).map(|(a, b)| smooth((a - b).abs())).collect::<Vec<_>>()) / deviation(&theirs, 1)
    });
    let losses = model.loss(&with_steps(), &mut Step::training(0, 0)).unwrap();
    let expected = [mean(&written), mean(&silent), mean(&by_layer)];
    assert_close(&[WRITTEN, NEXT_TOKEN, DISTILLATION].map(|term| losses.value(term)), &expected);
    assert_close(&values(losses.total().unwrap()), &[expected[0] + expected[1] + 3.0 * expected[2]]);
}

#[test]
fn distillation_sends_no_gradient_to_the_teacher() {
    let states = |values: [[f32; 2]; 1]| Tensor::<2>::from_data(values, &Device::flex().autodiff()).require_grad();
    let student = states([[1.5, 2.0]]);
    let teacher = states([[1.0, 5.0]]);
    let loss = distillation(vec![student.clone()], vec![teacher.clone()]);
    // The gaps 0.5 and 3 cost 0.125 and 2.5, and the teacher's deviation is √8.
    assert_close(&values(loss.clone()), &[1.3125 / 8f64.sqrt()]);
    let gradients = loss.backward();
    assert_close(&values(student.grad(&gradients).unwrap()), &[0.25 / 8f64.sqrt(), -0.5 / 8f64.sqrt()]);
    assert!(teacher.grad(&gradients).is_none());
}

#[test]
fn the_student_never_sees_the_steps() {
    let model = settings().init(backbone(&config()), 1).unwrap();
    let [with, without] = [with_steps(), batch()].map(|batch| model.loss(&batch, &mut Step::training(0, 0)).unwrap());
    assert_close(&[with.value(NEXT_TOKEN)], &[without.value(NEXT_TOKEN)]);
    assert!((with.value(DISTILLATION) - without.value(DISTILLATION)).abs() > 1e-3);
}

#[test]
fn generation_and_its_ablations_are_the_textbooks() {
    let model = settings().init(backbone(&config()), 1).unwrap();
    let reference = Reference::of(&model, &config());
    let prompts = even_prompts();
    let found = ablated(&model, 4);
    for (row, prompt) in prompts.iter().enumerate() {
        let [own, next] = [prompt, &prompts[(row + 1) % prompts.len()]].map(|prompt| &prompt.tokens[..]);
        for (found, (source, thoughts)) in found.iter().zip([(own, 2), (own, 0), (next, 2)]) {
            assert_eq!(found[row], reference.generate(student(&reference, [own, source], thoughts), 4));
        }
    }
}

/// Distillation is left out, as it has a detached side and a statistic of the whole batch.
#[test]
fn gradients_flow_through_the_thoughts_and_rows_stay_apart() {
    let settings = CodiConfig { weight: 0.0, ..settings() };
    let model = settings.init(backbone(&config()), 1).unwrap();
    check_gradients_on(&model, &with_steps());
    check_batching_on(&model, with_steps());
    check_images(|backbone| settings.init(backbone, 1).unwrap());
}
