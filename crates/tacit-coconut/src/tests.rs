//! The textbook transformer is causal by construction and recomputes everything for each thought, so a leak shows too.

use burn::prelude::*;
use tacit_backbone::Positions;
use tacit_core::{Decoding, Method, NEXT_TOKEN, Sequence, Step, Streams, Token, parameters};
use tacit_testkit::*;

use super::*;

fn settings() -> CoconutConfig {
    CoconutConfig { replaced_steps: 2, thoughts_per_step: 2, ..CoconutConfig::default() }
}

fn model(settings: &CoconutConfig) -> Coconut {
    settings.init(backbone(&config()), 1).unwrap()
}

/// The inputs up to the end marker. The thoughts are those of the prompt `source`.
fn inputs(reference: &Reference, [prompt, source]: [&[Token]; 2], thoughts: usize, markers: bool) -> Vec<Vec<f64>> {
    let marker = |row| Vec::from_iter(markers.then(|| reference.row("markers", row)));
    let mut theirs = [reference.embed(source), marker(0)].concat();
    for _ in 0..thoughts {
        theirs.push(reference.causal(&theirs, 1).pop().unwrap());
    }
    [reference.embed(prompt), theirs.split_off(source.len()), marker(1)].concat()
}

/// Three steps, one, and one.
fn examples() -> Vec<Sequence> {
    let mut batch = with_steps();
    batch[0].steps.push(vec![9, 9]);
    batch
}

fn expected(reference: &Reference, levels: [usize; 3], markers: bool) -> f64 {
    let mut losses = Vec::new();
    for (sequence, level) in examples().iter().zip(levels) {
        let steps = sequence.steps.iter().skip(if level == 3 { 9 } else { level }).flatten().copied();
        let targets: Vec<_> = steps.chain([1]).chain(sequence.answer.iter().copied()).collect();
        let inputs = inputs(reference, [&sequence.prompt.tokens; 2], [0, 2, 4, 4][level], markers);
        losses.extend(reference.losses_after(&inputs, &targets));
    }
    mean(&losses)
}

#[test]
fn the_loss_is_the_papers_at_every_level() {
    for (markers, positions) in [(true, Positions::Rotary), (false, Positions::Learned)] {
        let mut config = config();
        config.positions = positions;
        let model = CoconutConfig { markers, ..settings() }.init(backbone(&config), 1).unwrap();
        let reference = Reference::of(&model, &config);
        assert_eq!(model.stages()[0].last_level, 3);
        for level in 0..=3 {
            let losses = model.clone().at_level(level).loss(&examples(), &mut Step::training(0, 0)).unwrap();
            assert_close(&[losses.value(NEXT_TOKEN)], &[expected(&reference, [level; 3], markers)]);
        }
    }
}

#[test]
fn rows_of_one_batch_may_be_at_earlier_levels() {
    let model = model(&CoconutConfig { earlier_levels: 1.0, ..settings() });
    let reference = Reference::of(&model, &config());
    let mut seen = Vec::new();
    for number in 0..8 {
        let mut step = Step::training(0, number);
        let levels = [0, 1, 2].map(|row| model.level_of(step.of_row(row, &examples()[row])));
        let loss = model.loss(&examples(), &mut step).unwrap().value(NEXT_TOKEN);
        assert_close(&[loss], &[expected(&reference, levels, true)]);
        seen.extend(levels);
    }
    assert!((0..=3).all(|level| seen.contains(&level)));
    let measured = model.loss(&examples(), &mut Step::evaluation()).unwrap().value(NEXT_TOKEN);
    assert_close(&[measured], &[expected(&reference, [3; 3], true)]);

    // A fifth are drawn, and three in four of those are earlier.
    let model = self::model(&CoconutConfig { earlier_levels: 0.2, ..settings() });
    let earlier = (0..4000).filter(|&seed| model.level_of(Streams::new(seed)) < 3).count();
    assert!((520..680).contains(&earlier), "{earlier}");
}

#[test]
fn generation_and_its_ablations_are_the_textbooks() {
    let model = model(&settings());
    let reference = Reference::of(&model, &config());
    let prompts = even_prompts();
    let found = ablated(&model, 4);
    let read = model.valid().thoughts(&prompts, &Decoding::greedy(1)).unwrap();
    for (row, prompt) in prompts.iter().enumerate() {
        let [own, next] = [prompt, &prompts[(row + 1) % prompts.len()]].map(|prompt| &prompt.tokens[..]);
        for (found, (source, thoughts)) in found.iter().zip([(own, 4), (own, 0), (next, 4)]) {
            let start = [inputs(&reference, [own, source], thoughts, true), reference.embed(&[1])].concat();
            assert_eq!(found[row], reference.generate(start, 4));
        }
        let thoughts = &inputs(&reference, [own; 2], 4, true)[5..9];
        assert_eq!(read[row], thoughts.iter().map(|state| reference.likeliest(state)).collect::<Vec<_>>());
    }
}

#[test]
fn a_replaced_step_reaches_no_input() {
    let gradient = |level| {
        let mut config = config();
        config.tied_embeddings = false;
        let model = settings().init(backbone(&config), 1).unwrap().at_level(level);
        // Token 10 stands in the first step alone.
        let mut sequence = Sequence::new(vec![4, 1], vec![2, 0]);
        sequence.steps = vec![vec![10], vec![5]];
        let loss = model.loss(&[sequence], &mut Step::training(0, 0)).unwrap().total().unwrap();
        let mut all = parameters::gradients(&model, loss.backward()).into_iter();
        values(all.find(|(name, _)| name == "backbone.tokens").unwrap().1.values).split_off(10 * 16)
    };
    assert!(gradient(0).iter().any(|&slope| slope != 0.0) && gradient(1).iter().all(|&slope| slope == 0.0));
}

#[test]
fn gradients_flow_through_the_thoughts_and_rows_stay_apart() {
    let settings = CoconutConfig { thoughts_per_step: 1, ..settings() };
    check_gradients_on(&model(&settings).at_level(2), &examples());
    check_batching_on(&model(&settings).at_level(1), examples());
    check_images(|backbone| settings.init(backbone, 1).unwrap());
}
