//! Each loss is held to the textbook transformer, which is causal by construction, so a leak shows too.

use burn::module::Module;
use tacit_core::{Ablation, Decoding, Method, NEXT_TOKEN, Sequence, Step};
use tacit_testkit::{
    Reference, ablated, assert_close, backbone, batch, check_batching, check_gradients, config, even_prompts, mean,
    values,
};

use super::*;

/// The textbook's final states from the last prompt slot on, with `pauses` after the prompt.
fn states(reference: &Reference, sequence: &Sequence, pauses: usize, loops: usize) -> Vec<Vec<f64>> {
    let mut inputs = reference.embed(&sequence.prompt.tokens);
    inputs.extend((0..pauses).map(|_| reference.row("pause", 0)));
    let first = inputs.len() - 1;
    inputs.extend(reference.embed(&sequence.answer));
    reference.causal(&inputs, loops).split_off(first)
}

#[track_caller]
fn check(model: impl Method, pauses: usize, loops: usize) {
    let reference = Reference::of(&model, &config());
    let mut losses = Vec::new();
    for sequence in batch() {
        let states = states(&reference, &sequence, pauses, loops);
        losses.extend(states.iter().zip(&sequence.answer).map(|(state, &token)| reference.loss(state, token)));
    }
    assert_close(&[model.loss(&batch(), &mut Step::evaluation()).unwrap().value(NEXT_TOKEN)], &[mean(&losses)]);

    let mut decoding = Decoding::greedy(6);
    decoding.stop_at_end = false;
    for mut sequence in batch() {
        sequence.answer = model.valid().predict(&[sequence.prompt.clone()], &decoding).unwrap().remove(0).tokens;
        for (state, &token) in states(&reference, &sequence, pauses, loops).iter().zip(&sequence.answer) {
            let logits = reference.logits(state);
            assert!(
                logits.iter().all(|&logit| logit <= logits[token] + 1e-4),
                "generation is not greedy on the trained logits"
            );
        }
    }
    check_gradients(&model);
    check_batching(&model);
}

#[test]
fn next_token() {
    check(NextToken::new(backbone(&config())), 0, 1);
}

#[test]
fn pause() {
    check(PauseConfig { tokens: 3, ..PauseConfig::default() }.init(backbone(&config()), 1).unwrap(), 3, 1);
}

#[test]
fn looped() {
    check(LoopedConfig { loops: 3, gated: false }.init(backbone(&config())).unwrap(), 0, 3);
}

#[test]
fn gated_loops_start_as_one_pass() {
    check(LoopedConfig { loops: 3, gated: true }.init(backbone(&config())).unwrap(), 0, 1);
}

#[test]
fn a_pause_can_start_as_a_known_token() {
    let model = PauseConfig { tokens: 2, start_like: vec![5] }.init(backbone(&config()), 1).unwrap();
    let reference = Reference::of(&model, &config());
    assert_eq!(reference.row("pause", 0), reference.row("tokens", 5));
}

#[test]
fn each_extra_head_predicts_its_own_offset() {
    let model = MultiTokenConfig { horizon: 3, weight: 0.5 }.init(backbone(&config()), 1).unwrap();
    let (reference, mut expected) = (Reference::of(&model, &config()), Vec::new());
    for (sequence, head) in batch().iter().flat_map(|sequence| [(sequence, 0), (sequence, 1)]) {
        for (state, &token) in states(&reference, sequence, 0, 1).iter().zip(&sequence.answer[head + 1..]) {
            expected.push(reference.loss(&reference.mlp(&format!("heads.{head}"), state, state), token));
        }
    }
    let losses = model.loss(&batch(), &mut Step::evaluation()).unwrap();
    assert_close(&values(losses.total().unwrap()), &[losses.value(NEXT_TOKEN) + 0.5 * mean(&expected)]);
    check(model, 0, 1);
}

#[test]
fn chain_of_thought_learns_steps_then_separator_then_answer() {
    let mut sequence = Sequence::new(vec![4, 1], vec![9, 0]);
    sequence.steps = vec![vec![2, 3], vec![5]];
    let written = Sequence::new(vec![4, 1], vec![2, 3, 5, 1, 9, 0]);
    let with_steps = ChainOfThought::new(backbone(&config())).loss(&[sequence], &mut Step::evaluation()).unwrap();
    let spelled_out = NextToken::new(backbone(&config())).loss(&[written], &mut Step::evaluation()).unwrap();
    assert_eq!(with_steps.value(NEXT_TOKEN), spelled_out.value(NEXT_TOKEN));
    check(ChainOfThought::new(backbone(&config())), 0, 1);
}

#[test]
fn each_baseline_reads_images() {
    use tacit_testkit::check_images;
    check_images(NextToken::new);
    check_images(ChainOfThought::new);
    check_images(|backbone| PauseConfig::default().init(backbone, 1).unwrap());
    check_images(|backbone| LoopedConfig::default().init(backbone).unwrap());
    check_images(|backbone| MultiTokenConfig::default().init(backbone, 1).unwrap());
}

#[test]
fn a_chain_of_thought_can_be_removed_or_be_another_prompts() {
    let model = ChainOfThought::new(backbone(&config())).valid();
    let reference = Reference::of(&model, &config());
    let prompts = even_prompts();
    let others = [&prompts[1..], &prompts[..1]].concat();
    let decoding = Decoding::greedy(8);
    let chains: Vec<_> = model.predict(&others, &decoding).unwrap();
    let chains: Vec<_> = chains.iter().map(|written| written.steps_and_answer(1).0).collect();
    assert!(chains.iter().any(|chain| !chain.is_empty()));
    let mut second_chains = 0;
    for (ablation, chains) in [(Ablation::Removed, vec![&[][..]; 9]), (Ablation::Swapped(&others), chains)] {
        let found = model.predict_ablated(&prompts, ablation, &decoding).unwrap().unwrap();
        for ((prompt, chain), found) in prompts.iter().zip(chains).zip(found) {
            let written = reference.generate(reference.embed(&[&prompt.tokens, chain, &[1]].concat()), 8);
            assert_eq!(found.tokens, written.split(|&token| token == 1).next().unwrap());
            second_chains += usize::from(written.contains(&1));
        }
    }
    assert!(second_chains > 0, "no answer shows that what follows a second separator is left out");
}

#[test]
fn swapped_pauses_have_read_the_other_prompt() {
    // With smaller weights, what the pauses read changes no token.
    let mut config = config();
    config.init_std = 0.8;
    let model = PauseConfig::default().init(backbone(&config), 1).unwrap();
    let reference = Reference::of(&model, &config);
    let [_, removed, swapped] = ablated(&model, 4);
    let prompts = even_prompts();
    for (row, prompt) in prompts.iter().enumerate() {
        assert_eq!(removed[row], reference.generate(reference.embed(&prompt.tokens), 4));
        // The other prompt and three pauses, then the own prompt and the last pause, which sees those three.
        let pause = reference.row("pause", 0);
        let theirs = [reference.embed(&prompts[(row + 1) % 9].tokens), vec![pause.clone(); 3]].concat();
        let inputs = [theirs, reference.embed(&prompt.tokens), vec![pause]].concat();
        let first_seen = [0, 0, 0, 0, 0, 0, 0, 7, 7, 7, 7, 4];
        let sees = |query: usize, key: usize| (first_seen[query]..=query).contains(&key);
        let last = reference.run(&inputs, &[0, 1, 2, 3, 4, 5, 6, 0, 1, 2, 3, 7], sees).pop().unwrap();
        assert_eq!(swapped[row].first().copied().unwrap_or(0), reference.likeliest(&last));
    }
}
