use crate::generation::Thinker;
use burn::prelude::*;
use tacit_backbone::{BackboneConfig, Positions, Stepper};
use tacit_core::{Decoding, Layout, Method, NEXT_TOKEN, Sequence, Step, Streams, parameters};
use tacit_testkit::*;

use super::*;

fn thoughts(thoughts: usize) -> LookaheadConfig {
    LookaheadConfig { latents: 3, thoughts, ..LookaheadConfig::default() }
}

fn variants() -> Vec<LookaheadConfig> {
    let causal = LookaheadConfig { causal_thoughts: true, ..thoughts(2) };
    let last = LookaheadConfig { supervision: Supervision::Last, ..thoughts(2) };
    vec![thoughts(1), thoughts(3), causal, last, LookaheadConfig { latents: 1, ..thoughts(2) }]
}

fn at_random() -> LookaheadConfig {
    LookaheadConfig { placement: Placement::Random, trigger_probability: 0.5, ..thoughts(3) }
}

/// The final states of the tokens, and of each thought's latents.
struct Textbook {
    tokens: Vec<Vec<f64>>,
    thoughts: Vec<Vec<Vec<f64>>>,
}

/// The method done one thought and one latent at a time, with the latents really inserted.
fn textbook(model: &Lookahead, shape: &BackboneConfig, tokens: &[usize], anchors: &[usize]) -> Textbook {
    let (reference, settings) = (Reference::of(model, shape), &model.config);
    // A place is (token, 0) or (anchor, latent), so sorting puts a thought behind its anchor.
    let run = |mut places: Vec<((usize, usize), Vec<f64>)>| {
        places.sort_by_key(|place| place.0);
        let (places, inputs): (Vec<(usize, usize)>, Vec<_>) = places.into_iter().unzip();
        let sees = |query: usize, key: usize| match (places[query], places[key]) {
            ((mine, 1..), (theirs, 1..)) => mine == theirs && (key <= query || !settings.causal_thoughts),
            _ => key <= query,
        };
        let states = reference.run(&inputs, &places.iter().map(|(token, step)| token + step).collect::<Vec<_>>(), sees);
        places.iter().copied().zip(states).collect::<Vec<_>>()
    };
    let visible: Vec<_> = (0..).map(|token| (token, 0)).zip(reference.embed(tokens)).collect();
    let mut all = visible.clone();
    for &anchor in anchors {
        let mut context = visible[..=anchor].to_vec();
        for step in 1..=settings.latents {
            context.push(((anchor, step), run(context.clone()).pop().unwrap().1));
        }
        all.extend(context.split_off(anchor + 1));
    }
    let states = run(all);
    let those = |keep: &dyn Fn((usize, usize)) -> bool| {
        states.iter().filter(|state| keep(state.0)).map(|state| state.1.clone()).collect()
    };
    let thoughts = anchors.iter().map(|&anchor| those(&|(token, step)| token == anchor && step > 0)).collect();
    Textbook { tokens: those(&|(_, step)| step == 0), thoughts }
}

#[test]
fn the_loss_is_the_papers() {
    let mut learned = config();
    learned.positions = Positions::Learned;
    for (settings, shape) in variants().into_iter().map(|settings| (settings, config())).chain([(thoughts(2), learned)])
    {
        let model = settings.init(backbone(&shape)).unwrap();
        let (reference, mut next, mut ahead) = (Reference::of(&model, &shape), Vec::new(), Vec::new());
        for sequence in batch() {
            let tokens = [sequence.prompt.tokens.clone(), sequence.answer].concat();
            let places = sequence.prompt.tokens.len() - 1..tokens.len() - 1;
            let anchors: Vec<_> = places.clone().take(settings.thoughts).collect();
            let states = textbook(&model, &shape, &tokens, &anchors);
            next.extend(places.map(|t| reference.loss(&states.tokens[t], tokens[t + 1])));
            for (anchor, latents) in anchors.iter().zip(&states.thoughts) {
                let supervised =
                    if settings.supervision == Supervision::Last { &latents[latents.len() - 1..] } else { latents };
                ahead.extend(
                    supervised.iter().zip(&tokens[anchor + 1..]).map(|(state, &token)| reference.loss(state, token)),
                );
            }
        }
        let losses = model.loss(&batch(), &mut Step::training(0, 0)).unwrap();
        let found = [losses.value(NEXT_TOKEN), losses.value(LATENT), values(losses.total().unwrap())[0]];
        assert_close(&found, &[mean(&next), mean(&ahead), mean(&next) + mean(&ahead)]);
    }
}

/// The logits of each answer token when generation is fed the true ones, and where it thought.
fn generated(model: &Lookahead, sequence: &Sequence) -> (Vec<f64>, Vec<usize>) {
    let mut thinker = Thinker::new(model, std::slice::from_ref(&sequence.prompt), &Decoding::greedy(8)).unwrap();
    let mut logits = values(thinker.logits());
    for &token in &sequence.answer[..sequence.answer.len() - 1] {
        thinker.advance(&[0], &[token]).unwrap();
        logits.extend(values(thinker.logits()));
    }
    (logits, thinker.anchors().remove(0))
}

/// Training's logits for each answer token: from a thought's first latent, or else from the token before.
fn trained(model: &Lookahead, sequence: &Sequence, anchors: &[usize]) -> Vec<f64> {
    let layouts = model.backbone.layouts(std::slice::from_ref(sequence)).unwrap();
    let outputs =
        model.supervised_passes(&layouts, &[anchors.to_vec()], &Default::default(), &Step::evaluation()).unwrap();
    let (mut of_tokens, mut of_latents) = (Vec::new(), Vec::new());
    for output in outputs {
        let logits = values(model.backbone.logits(output.hidden));
        for (logits, target) in logits.chunks(TOKENS).zip(output.targets) {
            if target.unwrap().term == LATENT { &mut of_latents } else { &mut of_tokens }.push(logits.to_vec());
        }
    }
    let (places, mut first) = (layouts[0].anchors(), 0);
    for anchor in anchors {
        of_tokens[anchor - places.start] = of_latents[first].clone();
        first += if model.config.supervision == Supervision::Last {
            1
        } else {
            model.config.latents.min(places.end - anchor)
        };
    }
    of_tokens.concat()
}

#[test]
fn generation_logits_equal_training_logits() {
    let mut shape = config();
    shape.bidirectional_prompt = true;
    let mut skipped_a_token = false;
    for settings in variants().into_iter().chain([at_random()]) {
        let model = settings.init(backbone(&shape)).unwrap().valid();
        for sequence in batch() {
            let (logits, anchors) = generated(&model, &sequence);
            assert_close(&logits, &trained(&model, &sequence, &anchors));
            assert!(
                settings.placement == Placement::Random
                    || anchors.len() == settings.thoughts.min(sequence.answer.len())
            );
            skipped_a_token |= anchors.windows(2).any(|pair| pair[1] > pair[0] + 1);
        }
    }
    assert!(skipped_a_token, "random placement must differ from sequential");
}

#[test]
fn several_tokens_can_be_read_from_one_thought() {
    let model = LookaheadConfig { decoded_tokens: 2, ..thoughts(2) }.init(backbone(&config())).unwrap().valid();
    let (sequence, reference) = (batch().remove(0), Reference::of(&model, &config()));
    let (logits, anchors) = generated(&model, &sequence);
    assert_eq!(anchors, [2, 4]);
    let states = textbook(&model, &config(), &[sequence.prompt.tokens, sequence.answer].concat(), &anchors);
    let read = [&states.thoughts[0][..2], &states.thoughts[1][..2], &states.tokens[6..8]].concat();
    assert_close(&logits, &read.iter().flat_map(|state| reference.logits(state)).collect::<Vec<_>>());
}

#[test]
fn no_answer_token_and_no_answer_length_changes_an_earlier_prediction() {
    let (model, original) = (thoughts(3).init(backbone(&config())).unwrap().valid(), batch().remove(0));
    let before = trained(&model, &original, &[2, 3, 4]);
    for changed in 0..original.answer.len() - 1 {
        let mut sequence = original.clone();
        sequence.answer[changed] = 10;
        let (after, split) = (trained(&model, &sequence, &[2, 3, 4]), (changed + 1) * TOKENS);
        assert_eq!(before[..split], after[..split]);
        assert!(distance(&before[split..], &after[split..]) > 1e-2);
    }
    let short = Sequence::new(original.prompt.tokens, vec![0]);
    assert_close(&trained(&model, &short, &[2]), &before[..TOKENS]);
}

#[test]
fn the_cached_context_changes_neither_loss_nor_gradients() {
    let mut shape = config();
    shape.bidirectional_prompt = true;
    for settings in variants().into_iter().chain([at_random()]) {
        let [cached, uncached] = [true, false].map(|cache_context| {
            let model = LookaheadConfig { cache_context, ..settings.clone() }.init(backbone(&shape)).unwrap();
            let loss = model.loss(&batch(), &mut Step::training(0, 0)).unwrap().total().unwrap();
            let gradients = parameters::gradients(&model, loss.backward());
            values(loss)
                .into_iter()
                .chain(gradients.into_iter().flat_map(|(_, flat)| values(flat.values)))
                .collect::<Vec<_>>()
        });
        assert_close(&cached, &uncached);
    }
}

#[test]
fn random_thoughts_start_after_the_prompt_and_reach_every_place() {
    let (layout, mut counts) = (Layout::new(&batch()[0], false), [0; 8]);
    for seed in 0..500 {
        let anchors = at_random().anchors(&layout, &mut Streams::new(seed).rng());
        assert!(anchors.len() == 3 && anchors[0] == 2 && anchors.is_sorted_by(|a, b| a < b));
        anchors[1..].iter().for_each(|&anchor| counts[anchor] += 1);
    }
    assert!(counts[3..].iter().all(|count| (160..240).contains(count)), "{counts:?}");
}

#[test]
fn gradients_flow_back_through_the_latents() {
    let mut shape = config();
    shape.dropout = 0.1;
    check_gradients(&thoughts(2).init(backbone(&shape)).unwrap());
}

#[test]
fn padding_and_batching_change_no_result() {
    for settings in [thoughts(1), thoughts(3), LookaheadConfig { decoded_tokens: 2, ..at_random() }] {
        check_batching(&settings.init(backbone(&config())).unwrap());
    }
}

#[test]
fn thoughts_read_images_with_and_without_the_cached_context() {
    for cache_context in [true, false] {
        let settings = LookaheadConfig { latents: 2, thoughts: 2, cache_context, ..LookaheadConfig::default() };
        tacit_testkit::check_images(|backbone| settings.init(backbone).unwrap());
    }
}

#[test]
fn with_a_gate_a_thought_starts_as_a_known_token_and_learns_to_read_the_hidden_state() {
    let settings = LookaheadConfig { latents: 1, start_like: vec![5], ..LookaheadConfig::default() };
    let model = settings.init(backbone(&config())).unwrap();
    let reference = Reference::of(&model, &config());
    let sequence = batch().remove(0);
    let tokens = [sequence.prompt.tokens.clone(), vec![5]].concat();
    let positions: Vec<_> = (0..tokens.len()).collect();
    let states = reference.run(&reference.embed(&tokens), &positions, |query, key| key <= query);
    assert_close(&generated(&model.valid(), &sequence).0[..TOKENS], &reference.logits(&states[tokens.len() - 1]));

    let loss = model.loss(&batch(), &mut Step::training(0, 0)).unwrap().total().unwrap();
    let gate = parameters::gradients(&model, loss.backward()).into_iter().find(|(name, _)| name == "feedback.gate");
    assert!(values(gate.unwrap().1.values).iter().any(|gradient| gradient.abs() > 1e-4));
    let unknown = LookaheadConfig { start_like: vec![TOKENS], ..settings }.init(backbone(&config()));
    assert!(unknown.unwrap_err().to_string().contains("lookahead.start_like"));
}

#[test]
fn thoughts_can_be_removed_or_be_another_prompts() {
    let model = thoughts(1).init(backbone(&config())).unwrap();
    let reference = Reference::of(&model, &config());
    for (prompt, removed) in even_prompts().iter().zip(&ablated(&model, 4)[1]) {
        assert_eq!(*removed, reference.generate(reference.embed(&prompt.tokens), 4));
    }
}
