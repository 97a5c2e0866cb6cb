use burn::prelude::*;
use tacit_backbone::{Backbone, Cache, Continuation, LoraConfig, Pass, Positions, Read, Stepper};
use tacit_backbone::{Guests, Host};
use tacit_core::parameters;
use tacit_core::{Decoding, Examination, Losses, Method, NEXT_TOKEN, Prompt, Sequence, Step};
use tacit_testkit::{
    Expecting, Reference, TOKENS, assert_close, backbone, batch, check_batching, check_gradients, check_images, config,
    distance, mean, perturbed, values,
};

use super::*;

fn settings() -> DartConfig {
    DartConfig { silent_tokens: 3, rem_rank: 2, rem_alpha: 4.0, weight: 5.0, warm_up: false, ..DartConfig::default() }
}

/// Three steps, one step, and none.
fn with_steps() -> Vec<Sequence> {
    let mut batch = batch();
    (batch[0].steps, batch[1].steps) = (vec![vec![6, 3], vec![10], vec![2, 7]], vec![vec![9]]);
    batch
}

fn losses(model: &Dart, batch: &[Sequence]) -> Losses {
    model.loss(batch, &mut Step::training(0, 0)).unwrap()
}

fn first_logits(backbone: &Backbone, layouts: &[tacit_core::Layout], pass: Pass<'_>) -> Vec<f64> {
    values(Continuation::new(backbone, layouts, pass, 0).unwrap().logits().narrow(1, 0, TOKENS - 1))
}

fn silent_logits(model: &Dart) -> Vec<f64> {
    let model = model.valid();
    let mut layouts = model.backbone.prompt_layouts(&Sequence::prompts(&batch())).unwrap();
    let pass = model.lay_out(&Guests::default(), &[], &tacit_core::Decoding::greedy(0), &mut layouts).unwrap();
    first_logits(&model.backbone, &layouts, pass)
}

/// The reference has no hooks: its silent path is a second transformer, with `W (I + α/d R₂ R₁ᵀ)` for weights.
#[test]
fn the_loss_is_the_papers() {
    for (rem, positions) in [(RemKind::Input, Positions::Rotary), (RemKind::Lora, Positions::Learned)] {
        let mut config = config();
        config.positions = positions;
        let model = perturbed(DartConfig { rem, ..settings() }.init(backbone(&config), 1).unwrap());
        let (teacher, mut student) = (Reference::of(&model, &config), Reference::of(&model, &config));
        for (layer, (ours, theirs)) in
            (0..2).flat_map(|layer| [("keys", "key"), ("values", "value")].map(|x| (layer, x)))
        {
            let [down, up] = ["down", "up"].map(|side| teacher.weights(&format!("rem.{ours}.{layer}.{side}")));
            let change =
                |row: usize, column: usize| 2.0 * (up[2 * row] * down[column] + up[2 * row + 1] * down[16 + column]);
            let name = format!("blocks.{layer}.{theirs}.weight");
            let old = teacher.weights(&name);
            let through = |row: usize, column| (0..16).map(|inner| old[16 * row + inner] * change(inner, column)).sum();
            for (index, weight) in student.weights_mut(&name).iter_mut().enumerate() {
                *weight += if rem == RemKind::Input {
                    through(index / 16, index % 16)
                } else {
                    change(index / 16, index % 16)
                };
            }
        }

        let ([mut steps, mut written, mut silent], mut states) =
            ([vec![], vec![], vec![]], [[vec![], vec![]], [vec![], vec![]]]);
        for (sequence, chain) in with_steps().iter().zip([&[6, 3, 10][..], &[], &[]]) {
            let (prompt, answer) = (&sequence.prompt.tokens[..], &sequence.answer[..]);
            let tokens = [prompt, chain, &[1], answer].concat();
            let (inputs, separator) = (teacher.embed(&tokens), prompt.len() + chain.len());
            for (at, state) in
                teacher.causal(&inputs, 1).iter().enumerate().take(tokens.len() - 1).skip(prompt.len() - 1)
            {
                (if at < separator { &mut steps } else { &mut written }).push(teacher.loss(state, tokens[at + 1]));
            }
            let quiet = [teacher.embed(prompt), vec![teacher.row("silent", 0); 3], teacher.embed(&tokens[separator..])]
                .concat();
            let finals = student.causal(&quiet, 1);
            silent.extend(
                finals[prompt.len() + 3..].iter().zip(answer).map(|(state, &token)| student.loss(state, token)),
            );
            for (layer, [theirs, ours]) in states.iter_mut().enumerate() {
                theirs.extend(teacher.after_blocks(&inputs, layer + 1).remove(separator));
                ours.extend(student.after_blocks(&quiet, layer + 1).remove(prompt.len() + 3));
            }
        }
        let by_layer = states.map(|[theirs, ours]: [Vec<f64>; 2]| {
            let variance = theirs.iter().map(|x| (x - mean(&theirs)).powi(2)).sum::<f64>() / (theirs.len() - 1) as f64;
            mean(&theirs.iter().zip(ours).map(|(a, b)| (a - b).abs()).collect::<Vec<_>>()) / variance.sqrt()
        });
        let expected = mean(&steps) + mean(&written) + mean(&silent) + 5.0 * mean(&by_layer);
        assert_close(&values(losses(&model, &with_steps()).total().unwrap()), &[expected]);
    }
}

#[test]
fn distillation_sends_no_gradient_to_the_teacher() {
    let states = |values: [[f32; 2]; 1]| Tensor::<2>::from_data(values, &Device::flex().autodiff()).require_grad();
    let (student, teacher) = (states([[2.0, 2.0]]), states([[1.0, 5.0]]));
    let loss = distillation(vec![student.clone()], vec![teacher.clone()]);
    // The teacher's deviation is √8, and the mean distance 2.
    assert_close(&values(loss.clone()), &[2.0 / 8f64.sqrt()]);
    let gradients = loss.backward();
    assert_close(&values(student.grad(&gradients).unwrap()), &[0.5 / 8f64.sqrt(), -0.5 / 8f64.sqrt()]);
    assert!(teacher.grad(&gradients).is_none());

    // In the whole model, token 6 stands only in the chain of thought, and token 4 in the question.
    let model = settings().init(backbone(&config()), 1).unwrap();
    let term = losses(&model, &with_steps()[..1]).terms().iter().find(|term| term.name == DISTILLATION).cloned();
    let gradients = parameters::gradients(&model, term.unwrap().mean.backward());
    let tokens = values(gradients.into_iter().find(|(name, _)| name == "backbone.tokens").unwrap().1.values);
    assert!(tokens[6 * 16..][..16] == [0.0; 16] && tokens[4 * 16..][..16] != [0.0; 16]);
}

#[test]
fn rem_starts_as_the_identity_and_leaves_the_written_path_alone() {
    let without = DartConfig { rem: RemKind::None, ..settings() }.init(backbone(&config()), 1).unwrap();
    for rem in [RemKind::Input, RemKind::Lora] {
        let mut model = DartConfig { rem, ..settings() }.init(backbone(&config()), 1).unwrap();
        assert_close(&silent_logits(&model), &silent_logits(&without));
        model.rem = model.rem.map(perturbed);
        assert!(distance(&silent_logits(&model), &silent_logits(&without)) > 0.01);
        let written = |model| [WRITTEN_STEPS, WRITTEN_ANSWER].map(|term| losses(model, &with_steps()).value(term));
        assert_eq!(written(&model), written(&without));
    }
}

#[test]
fn the_silent_path_sees_no_step_and_the_written_path_not_the_last() {
    let terms = |drop_last_step, step: usize| {
        let (model, mut batch) =
            (DartConfig { drop_last_step, ..settings() }.init(backbone(&config()), 1), with_steps());
        batch[0].steps.get_mut(step).into_iter().for_each(|step| step[0] = 5);
        let losses = losses(&model.unwrap(), &batch);
        (losses.value(NEXT_TOKEN), losses.value(DISTILLATION))
    };
    let (unchanged, first_changed) = (terms(true, 9), terms(true, 0));
    assert!(first_changed.0 == unchanged.0 && first_changed.1 != unchanged.1);
    assert!(terms(true, 2) == unchanged && terms(false, 2).1 != terms(false, 9).1);
}

#[test]
fn merged_logits_are_the_silent_paths() {
    let mut lora = LoraConfig::default();
    lora.rank = 2;
    let mut shape = config();
    (shape.key_value_heads, shape.embedding_scale) = (1, 2.0);
    let cases = [(RemKind::Input, 3, TOKENS), (RemKind::Lora, 3, TOKENS), (RemKind::None, 0, TOKENS)];
    for (rem, silent_tokens, token) in cases {
        let backbone = backbone(&shape).with_lora(&lora, 1).unwrap();
        let model = perturbed(DartConfig { rem, silent_tokens, ..settings() }.init(backbone, 1).unwrap());
        let (plain, suffix) = model.merged(token).unwrap();
        let prompts = Sequence::prompts(&batch());
        let longer: Vec<_> = prompts.iter().map(|prompt| Prompt::new([&prompt.tokens[..], &suffix].concat())).collect();
        assert_close(
            &first_logits(&plain, &plain.prompt_layouts(&longer).unwrap(), Pass::default()),
            &silent_logits(&model),
        );
        let decoding = Decoding::greedy(8);
        assert_eq!(plain.generate(&longer, &decoding).unwrap(), model.valid().predict(&prompts, &decoding).unwrap());
    }
}

#[test]
fn the_warm_up_trains_the_written_path_alone() {
    let model = DartConfig { warm_up: true, ..settings() }.init(backbone(&config()), 1).unwrap();
    let terms = |stage| {
        let mut step = Step::training(0, 0);
        step.stage = stage;
        model.loss(&with_steps(), &mut step).unwrap().terms().iter().map(|term| term.name).collect::<Vec<_>>()
    };
    assert_eq!((model.stages().len(), terms(0)), (2, vec![WRITTEN_STEPS, WRITTEN_ANSWER]));
    assert_eq!(terms(1), [WRITTEN_STEPS, WRITTEN_ANSWER, NEXT_TOKEN, DISTILLATION]);
}

#[test]
fn silent_tokens_are_decoded_and_matched_against_the_steps() {
    let model = perturbed(settings().init(backbone(&config()), 1).unwrap()).valid();
    let (mut batch, thoughts) =
        (batch(), model.thoughts(&Sequence::prompts(&batch()), &tacit_core::Decoding::greedy(1)).unwrap());
    let mut layouts = model.backbone.prompt_layouts(&[batch[0].prompt.clone()]).unwrap();
    let pass = model.lay_out(&Guests::default(), &[], &tacit_core::Decoding::greedy(0), &mut layouts).unwrap();
    let output = model.backbone.forward(&Cache::default(), &layouts, &pass.reading(Read::All));
    let logits = values(model.backbone.logits(output.unwrap().hidden));
    for (logits, &token) in logits.chunks(TOKENS).skip(3).zip(&thoughts[0]) {
        assert!(logits.iter().all(|&logit| logit <= logits[token]));
    }

    // All of the first row's tokens match, none of the second's, and the third has no steps to match.
    batch[0].steps = vec![thoughts[0].clone()];
    batch[1].steps = vec![(0..TOKENS).filter(|token| !thoughts[1].contains(token)).collect()];
    let decoding = Decoding::greedy(4);
    let judge = Expecting(&batch, model.predict(&Sequence::prompts(&batch), &decoding).unwrap());
    let figures = model.figures(&Examination::new(batch.chunks(2).collect(), &[true, false, true], &decoding, &judge));
    let figures = figures.unwrap();
    assert_eq!((figures["silent_match"], figures["silent_match_when_right"]), (0.5, 1.0));
    let shared = |a: usize, b: usize| thoughts[a].iter().filter(|token| thoughts[b].contains(token)).count();
    assert_close(&[figures["silent_match_by_chance"]], &[(3 - shared(0, 1) + shared(1, 0)) as f64 / 6.0]);
}

#[test]
fn the_written_accuracy_is_the_backbones_alone() {
    let (model, batch) = (perturbed(settings().init(backbone(&config()), 1).unwrap()).valid(), with_steps());
    let (prompts, decoding) = (Sequence::prompts(&batch), Decoding::greedy(8));
    let accuracy = |expected| {
        let judge = Expecting(&batch, expected);
        model.figures(&Examination::new(vec![&batch], &[true; 3], &decoding, &judge)).unwrap()["written_accuracy"]
    };
    assert_eq!(accuracy(model.backbone.generate(&prompts, &decoding).unwrap()), 1.0);
    assert!(accuracy(model.predict(&prompts, &decoding).unwrap()) < 1.0);
}

/// Finite differences would follow the teacher's states, and σ depends on the batch, so λ is 0 here.
#[test]
fn gradients_batching_and_images_hold() {
    let build = |backbone| perturbed(DartConfig { weight: 0.0, ..settings() }.init(backbone, 1).unwrap());
    check_gradients(&build(backbone(&config())));
    check_batching(&build(backbone(&config())));
    check_images(build);
}

#[test]
fn silent_tokens_can_be_removed_or_have_read_another_prompt() {
    let model = DartConfig { rem: RemKind::None, ..settings() }.init(backbone(&config()), 1).unwrap();
    let reference = Reference::of(&model, &config());
    for (prompt, removed) in tacit_testkit::even_prompts().iter().zip(&tacit_testkit::ablated(&model, 6)[1]) {
        assert_eq!(*removed, reference.generate(reference.embed(&[&prompt.tokens[..], &[1]].concat()), 6));
    }
}
