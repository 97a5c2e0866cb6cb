use std::sync::Arc;

use burn::prelude::*;
use rand::RngExt;
use tacit_backbone::{Activation, Continuation, Pass, Stepper};
use tacit_core::{Decoding, Method, Prompt, Sequence, Step, noise_rows, parameters};
use tacit_testkit::*;
use tacit_train::{Session, TrainConfig};

use crate::generation::Denoiser;
use crate::*;

fn small() -> L2dConfig {
    L2dConfig {
        channels: 8,
        noise: 4.0,
        condition_width: 8,
        path_rank: 2,
        warm_up: false,
        evaluations: 5,
        ..L2dConfig::default()
    }
}

fn model(settings: &L2dConfig) -> L2d {
    perturbed(settings.init(backbone(&config()), 1).unwrap())
}

fn first_logits(model: &L2d, prompts: &[Prompt], decoding: &Decoding) -> Vec<f64> {
    values(Denoiser::new(&model.valid(), prompts, decoding, None).unwrap().logits())
}

fn trained(settings: &L2dConfig, data: Rewarding, steps: u64) -> L2d {
    let mut train = TrainConfig::default();
    (train.steps, train.batch_size, train.warmup_steps, train.learning_rate) = (steps, 12, 0, 0.02);
    let mut session = Session::new(settings.init(backbone(&config()), 1).unwrap(), Arc::new(data), &train, 0).unwrap();
    (0..steps).for_each(|_| drop(session.step().unwrap()));
    session.model()
}

#[test]
fn one_evaluation_gives_the_bases_logits_exactly_and_more_do_not() {
    let (prompts, decoding) = (Sequence::prompts(&batch()), Decoding::greedy(4));
    let base = model(&small()).backbone().valid();
    let plain =
        values(Continuation::new(&base, &base.prompt_layouts(&prompts).unwrap(), Pass::default(), 4).unwrap().logits());
    assert_eq!(first_logits(&model(&L2dConfig { evaluations: 1, ..small() }), &prompts, &decoding), plain);
    assert!(distance(&first_logits(&model(&small()), &prompts, &decoding), &plain) > 1e-2);
}

#[test]
fn the_path_learns_what_the_base_cannot_do_and_changes_no_weight_of_it() {
    let (batch, decoding) = (batch(), Decoding::greedy(8));
    let right = |model: &L2d| {
        let answers = model.predict(&Sequence::prompts(&batch), &decoding).unwrap();
        answers
            .iter()
            .zip(&batch)
            .filter(|(answer, sequence)| [&answer.tokens[..], &[0]].concat() == sequence.answer)
            .count()
    };
    let weights = |module| parameters::values(&module).into_iter().map(|it| values(it.1.values)).collect::<Vec<_>>();
    for path_rank in [4, 0] {
        let mut model =
            trained(&L2dConfig { path_rank, noise: 16.0, evaluations: 9, ..small() }, Rewarding::VARIED, 200);
        assert!(weights(model.backbone().clone()) == weights(backbone(&config())));
        for (solver, evaluations, expected) in [
            (SolverKind::Midpoint, 1, 0),
            (SolverKind::Midpoint, 9, 3),
            (SolverKind::Euler, 9, 3),
            (SolverKind::Rk4, 17, 3),
            (SolverKind::Adaptive, 1, 3),
        ] {
            (model.config.solver, model.config.evaluations) = (solver, evaluations);
            assert_eq!(right(&model), expected, "rank {path_rank}, {solver:?}, {evaluations}");
        }
    }
}

#[test]
fn the_loss_equals_a_textbook_transformers_with_the_noisy_token_as_one_more_query() {
    // With the corrections and modulations at their start, the path is the base's own blocks.
    let (model, sequence) = (small().init(backbone(&config()), 1).unwrap(), batch().remove(0));
    let (reference, tokens) =
        (Reference::of(&model, &config()), [&sequence.prompt.tokens[..], &sequence.answer].concat());
    let gelu = |x: &f64| 0.5 * x * (1.0 + ((2.0 / std::f64::consts::PI).sqrt() * (x + 0.044715 * x.powi(3))).tanh());
    let gate = |t: f64| {
        let time = values(model.path.time.valid().forward(&[t], &Device::flex()));
        let condition = time.iter().zip(reference.weights("path.classes")).map(|(time, class)| gelu(&(time + class)));
        reference.linear("path.gate", &condition.collect::<Vec<_>>())
    };
    let loss = |(place, &target): (usize, &usize)| {
        let draw = Step::evaluation().of_row(0, &sequence).named(DIFFUSION).at(place as u64);
        let (t, noise): (f64, _) = (draw.named("time").rng().random(), values(noise_rows([draw], 8, &Device::flex())));
        let mapped = reference.linear("path.vocabulary", &reference.row("tokens", target));
        let length = mapped.iter().map(|x| x * x).sum::<f64>().sqrt();
        let noisy = |at: usize| (1.0 - t) * 8f64.sqrt() * mapped[at] / length + t * 4.0 * noise[at];
        let scaled: Vec<_> = (0..8).map(|at| noisy(at) / ((1.0 - t).powi(2) + 16.0 * t * t).sqrt()).collect();
        let inner: Vec<_> = reference.linear("path.translation_up", &scaled).iter().map(gelu).collect();

        // It stands at the position of the last token before its target, and sees those tokens but not itself.
        let known = 3 + place;
        let inputs =
            [reference.embed(&tokens[..known]), vec![reference.linear("path.translation_down", &inner)]].concat();
        let positions: Vec<_> = (0..known).chain([known - 1]).collect();
        let states = reference.run(&inputs, &positions, |query, key| key <= query && key < known);
        let (now, shut) = (gate(t), gate(1.0));
        reference.loss(
            &(0..16).map(|at| states[known - 1][at] + (now[at] - shut[at]) * states[known][at]).collect::<Vec<_>>(),
            target,
        )
    };
    let expected = mean(&sequence.answer.iter().enumerate().map(loss).collect::<Vec<_>>());
    let losses = model.loss(std::slice::from_ref(&sequence), &mut Step::evaluation()).unwrap();
    assert_close(&values(losses.total().unwrap()), &[expected]);
    assert!((losses.value(tacit_core::NEXT_TOKEN) - expected).abs() > 1e-3);
}

fn by_class() -> Vec<Sequence> {
    let of_class = |(class, answer): (&str, usize)| {
        let mut sequence = Sequence::new(vec![4, 1], vec![answer, 0]);
        sequence.prompt.class = class.into();
        sequence
    };
    [("low", 3), ("high", 9)].map(of_class).into()
}

#[test]
fn a_class_steers_the_path_and_guidance_extrapolates_from_none() {
    let settings = L2dConfig { classes: vec!["high".into(), "low".into()], noise: 16.0, evaluations: 9, ..small() };
    let (mut model, mut decoding) = (trained(&settings, Rewarding(|_| 0.0, by_class), 150), Decoding::greedy(1));
    let written = |model: &L2d, decoding: &Decoding| {
        model
            .predict(&Sequence::prompts(&by_class()), decoding)
            .map(|all| all.into_iter().flat_map(|it| it.tokens).collect::<Vec<_>>())
    };
    assert_eq!(written(&model, &decoding).unwrap(), [3, 9]);
    model.config.class = "high".into();
    assert_eq!(written(&model, &decoding).unwrap(), [9, 9]);

    // With two evaluations the sampled token comes from the base, so it is the same under any guidance.
    (model.config.solver, model.config.evaluations) = (SolverKind::Euler, 2);
    let plain = [Prompt::new(vec![4, 1])];
    let [none, class, guided] = [0.0, 1.0, 3.0].map(|guidance| {
        decoding.guidance = guidance;
        first_logits(&model, &plain, &decoding)
    });
    assert!(distance(&none, &class) > 1e-2);
    assert!(
        distance(&guided, &class.iter().zip(&none).map(|(class, none)| 3.0 * class - 2.0 * none).collect::<Vec<_>>())
            < 1e-3
    );
    model.config.class = String::new();
    assert!(model.predict(&plain, &decoding).unwrap_err().to_string().contains(r#"one of ["high", "low"]"#));
    let unknown = L2dConfig { class: "middle".into(), ..settings }.init(backbone(&config()), 1);
    assert!(unknown.unwrap_err().to_string().contains(r#"use one of ["high", "low"]"#));
}

#[test]
fn a_place_sees_no_later_token() {
    let (model, mut cache) = (model(&small()).valid(), tacit_backbone::Cache::default());
    let (base, batch) =
        (model.backbone(), [[7, 2, 5, 0], [7, 9, 3, 0]].map(|answer| Sequence::new(vec![4, 1], answer.into())));
    let layouts = base.layouts(&batch).unwrap();
    cache.append(&base.forward(&cache, &layouts, &Pass::default()).unwrap());
    let rows: Vec<_> = layouts.iter().map(|layout| layout.slots[1..4].to_vec()).collect();
    let noisy =
        crate::path::Noisy { tokens: Tensor::ones([6, 8], &Device::flex()), times: &[0.5; 6], classes: &[0; 6] };
    let added = values(model.path.forward(base, &cache, &rows, noisy).unwrap());
    // The answers diverge at their second token, which the third position is the first to see.
    assert!(added[..32] == added[48..80] && distance(&added[32..48], &added[80..]) > 1e-4);
}

#[test]
fn gradients_and_batches_hold_and_a_budget_must_fit_its_solver() {
    let mut gated = config();
    gated.activation = Activation::Swiglu;
    check_gradients(&perturbed(small().init(backbone(&gated), 1).unwrap()));
    check_batching(&model(&small()));
    check_batching(&model(&L2dConfig { solver: SolverKind::Adaptive, tolerance: 0.1, ..small() }));
    let refused = L2dConfig { evaluations: 4, ..small() }.init(backbone(&config()), 1);
    assert!(refused.unwrap_err().to_string().contains("use 5"));
}
