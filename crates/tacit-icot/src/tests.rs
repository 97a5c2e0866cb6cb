//! The textbook transformer is causal by construction, so a leak shows too.

use burn::prelude::*;
use tacit_core::{Decoding, Method, NEXT_TOKEN, Step, Streams, View};
use tacit_testkit::*;

use super::*;

fn model(smoothing: f64) -> Icot {
    IcotConfig { chain_tokens: 3, smoothing, ..IcotConfig::default() }.init(backbone(&config())).unwrap()
}

fn expected(model: &Icot, chains: [&[usize]; 3]) -> f64 {
    let reference = Reference::of(model, &config());
    let mut losses = Vec::new();
    for (sequence, chain) in with_steps().iter().zip(chains) {
        let targets = [chain, &[1], &sequence.answer].concat();
        losses.extend(reference.losses_after(&reference.embed(&sequence.prompt.tokens), &targets));
    }
    mean(&losses)
}

#[test]
fn each_level_removes_one_more_token_and_the_last_removes_all() {
    let chains: [[&[usize]; 3]; 4] =
        [[&[3, 4, 5], &[10, 2, 2, 7], &[6]], [&[4, 5], &[2, 2, 7], &[]], [&[5], &[2, 7], &[]], [&[]; 3]];
    let model = model(1000.0);
    assert_eq!(model.stages()[0].last_level, 3);
    for (level, chains) in chains.into_iter().enumerate() {
        let loss = model.clone().at_level(level).loss(&with_steps(), &mut Step::training(0, 0)).unwrap();
        assert_close(&[loss.value(NEXT_TOKEN)], &[expected(&model, chains)]);
    }
    let coarse = IcotConfig { chain_tokens: 7, tokens_per_level: 3, ..IcotConfig::default() };
    assert_eq!([0, 1, 2, 3].map(|level| coarse.removed(level)), [0, 3, 6, usize::MAX]);
}

#[test]
fn smoothing_removes_more_in_training_alone() {
    let config = IcotConfig { smoothing: 1.0, ..IcotConfig::default() };
    let mut rng = Streams::new(0).rng();
    let offsets: Vec<_> = (0..20_000).map(|_| config.offset(&mut rng)).collect();
    let shares = [0, 1, 2].map(|wanted| offsets.iter().filter(|&&offset| offset == wanted).count() as f64 / 2e4);
    // (1 - 1/e) / e^o.
    assert!(distance(&shares, &[0.632, 0.233, 0.086]) < 0.01, "{shares:?}");

    let model = model(0.01).at_level(0);
    let loss = |mut step| model.loss(&with_steps(), &mut step).unwrap().value(NEXT_TOKEN);
    assert_close(&[loss(Step::training(0, 0))], &[expected(&model, [&[]; 3])]);
    assert_close(&[loss(Step::evaluation())], &[expected(&model, [&[3, 4, 5], &[10, 2, 2, 7], &[6]])]);
}

#[test]
fn at_the_last_level_the_answer_follows_a_given_separator() {
    let model = model(4.0).valid();
    let reference = Reference::of(&model, &config());
    for (level, given) in [(2, &[][..]), (3, &[1])] {
        let found = model.clone().at_level(level).predict(&even_prompts(), &Decoding::greedy(4)).unwrap();
        for (prompt, found) in even_prompts().iter().zip(found) {
            assert_eq!(found.tokens, reference.generate(reference.embed(&[&prompt.tokens, given].concat()), 4));
        }
    }
}

#[test]
fn kept_positions_leave_a_gap_in_training_and_in_generation() {
    let settings = IcotConfig { chain_tokens: 3, keep_positions: true, ..IcotConfig::default() };
    let model = settings.init(backbone(&config())).unwrap().valid();
    let reference = Reference::of(&model, &config());
    let states = |tokens: &[usize], positions: &[usize]| {
        reference.run(&reference.embed(tokens), positions, |query, key| key <= query)
    };
    // The prompt is 4 9 1, the chain 3 4 5, and the answer 2 7 5 8 3 0.
    let read = states(&[4, 9, 1, 5, 1, 2, 7, 5, 8, 3], &[0, 1, 4, 5, 6, 7, 8, 9, 10, 11]);
    let losses = read[2..].iter().zip([5, 1, 2, 7, 5, 8, 3, 0]).map(|(state, token)| reference.loss(state, token));
    let loss = model.clone().at_level(2).loss(&with_steps()[..1], &mut Step::evaluation()).unwrap();
    assert_close(&[loss.value(NEXT_TOKEN)], &[mean(&losses.collect::<Vec<_>>())]);

    let long = IcotConfig { chain_tokens: 30, ..settings }.init(backbone(&config())).unwrap();
    assert!(long.loss(&with_steps(), &mut Step::evaluation()).is_err_and(|it| it.to_string().contains("a gap of 30")));

    let mut decoding = Decoding::greedy(3);
    decoding.stop_at_end = false;
    for (prompt, found) in even_prompts().iter().zip(model.predict(&even_prompts(), &decoding).unwrap()) {
        let read = states(&[&prompt.tokens[..], &[1], &found.tokens[..2]].concat(), &[0, 1, 2, 6, 7, 8, 9]);
        assert_eq!(found.tokens, read[4..].iter().map(|state| reference.likeliest(state)).collect::<Vec<_>>());
    }
}

#[test]
fn the_views_last_block_is_what_the_model_predicts() {
    let model = model(4.0).valid();
    let reference = Reference::of(&model, &config());
    let sequence = &with_steps()[0];
    let states = reference.causal(&reference.embed(&[4, 9, 1, 1, 2, 7, 5, 8, 3]), 1);
    let View::Tokens(_, rows) = model.views(sequence, &Decoding::greedy(1)).unwrap().remove(0) else { panic!() };
    assert_eq!(rows[1].1, states[3..].iter().map(|state| Some(reference.likeliest(state))).collect::<Vec<_>>());
}

#[test]
fn gradients_are_right_and_rows_stay_apart() {
    check_gradients_on(&model(4.0).at_level(1), &with_steps());
    check_batching_on(&model(4.0), with_steps());
    check_images(|backbone| IcotConfig::default().init(backbone).unwrap());
}
