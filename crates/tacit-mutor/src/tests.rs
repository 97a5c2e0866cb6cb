use std::collections::BTreeSet;

use tacit_backbone::Cache;
use tacit_backbone::{Pass, Positions, Read};
use tacit_core::NEXT_TOKEN;
use tacit_testkit::{
    Reference, assert_close, backbone, batch, check_batching, check_gradients, check_images, config, mean, values,
};

use super::*;

fn with_offset(offset: usize) -> MutorConfig {
    MutorConfig { min_offset: offset, max_offset: offset, ..MutorConfig::default() }
}

fn layout(settings: &MutorConfig, sequence: &Sequence, seed: u64) -> Layout {
    let mut layout = Layout::new(sequence, true);
    settings.add_registers(&mut layout, &mut Streams::new(seed).rng()).unwrap();
    layout
}

fn registers(layout: &Layout) -> Vec<Slot> {
    layout.slots.iter().copied().filter(|slot| matches!(slot.input, Input::Vector { .. })).collect()
}

#[test]
fn a_register_sees_its_past_and_itself_and_nothing_sees_it() {
    let layout = layout(&with_offset(2), &Sequence::new(vec![4, 1], vec![5, 6, 7]), 0);
    assert_eq!(layout.to_string(), ["xx....", "xx....", "xxx...", "xxxx..", "xx..x.", "xxx..x"].join("\n"));
    let placed: Vec<_> = registers(&layout).iter().map(|slot| (slot.position, slot.target.unwrap().token)).collect();
    assert_eq!(placed, [(2, 6), (3, 7)]);
}

/// Each register runs alone behind its prefix, so the reference cannot see a later token.
#[test]
fn the_loss_is_the_papers() {
    for (offset, positions) in [(1, Positions::Rotary), (3, Positions::Rotary), (2, Positions::Learned)] {
        let mut config = config();
        config.positions = positions;
        let model = with_offset(offset).init(backbone(&config), 1).unwrap();
        let (reference, mut next, mut ahead) = (Reference::of(&model, &config), Vec::new(), Vec::new());
        for sequence in batch() {
            let tokens = [sequence.prompt.tokens.clone(), sequence.answer].concat();
            for t in sequence.prompt.tokens.len() - 1..tokens.len() - 1 {
                let inputs = [reference.embed(&tokens[..=t]), vec![reference.row("registers", 0)]].concat();
                let positions: Vec<_> = (0..=t).chain([t + offset - 1]).collect();
                let states = reference.run(&inputs, &positions, |query, key| key <= query);
                next.push(reference.loss(&states[t], tokens[t + 1]));
                ahead.extend(tokens.get(t + offset).map(|&target| reference.loss(&states[t + 1], target)));
            }
        }
        let total = model.loss(&batch(), &mut Step::training(0, 0)).unwrap().total().unwrap();
        assert_close(&values(total), &[0.7 * mean(&next) + 0.3 * mean(&ahead)]);
    }
}

#[test]
fn registers_change_no_ordinary_tokens_logits() {
    let model = with_offset(2).init(backbone(&config()), 1).unwrap().valid();
    let logits = |layouts: Vec<Layout>| {
        let tokens = |_, slot: &Slot| matches!(slot.input, Input::Token(_));
        let pass = Pass::default().with_vectors(REGISTER, model.guest.registers.val()).reading(Read::Where(&tokens));
        values(model.backbone.logits(model.backbone.forward(&Cache::default(), &layouts, &pass).unwrap().hidden))
    };
    let with = logits(batch().iter().map(|sequence| layout(&model.guest.config, sequence, 0)).collect());
    assert_close(&with, &logits(batch().iter().map(|sequence| Layout::new(sequence, true)).collect()));
}

#[test]
fn no_register_sees_its_target_even_in_a_prompt_that_attends_both_ways() {
    for seed in 0..20 {
        let layout = layout(&MutorConfig::default(), &batch()[0], seed);
        let first = layout.slots.len() - registers(&layout).len();
        assert!(first < layout.slots.len());
        for register in first..layout.slots.len() {
            let target = layout.slots[register].position + 1;
            assert!((target..layout.slots.len()).all(|key| key == register || !layout.sees(register, key)));
        }
    }
}

#[test]
fn a_sequence_has_one_offset_with_its_own_embedding() {
    let settings = MutorConfig { min_offset: 2, embedding_per_offset: true, ..MutorConfig::default() };
    let drawn = |seed| {
        let slots = registers(&layout(&settings, &batch()[0], seed));
        let offset = slots[0].position + 1 - slots[0].sight.token;
        let input = Input::Vector { source: REGISTER, row: offset - 2 };
        assert!(slots.iter().all(|slot| slot.position + 1 - slot.sight.token == offset && slot.input == input));
        offset
    };
    assert_eq!((0..40).map(drawn).collect::<BTreeSet<_>>(), BTreeSet::from([2, 3, 4]));
}

#[test]
fn sparse_registers_take_their_share_of_changing_places() {
    let (settings, sequence) = (MutorConfig { density: 0.25, ..with_offset(1) }, Sequence::new(vec![1], vec![2; 20]));
    let places =
        |seed| registers(&layout(&settings, &sequence, seed)).iter().map(|slot| slot.position).collect::<Vec<_>>();
    assert_eq!([places(0).len(), places(1).len()], [5, 5]);
    assert_ne!(places(0), places(1));
}

#[test]
fn image_offsets_are_the_square_without_its_corner() {
    let settings = MutorConfig { image_width: 16, max_offset: 3, ..MutorConfig::default() };
    assert_eq!(settings.offsets(), [1, 2, 16, 17, 18, 32, 33, 34]);
}

#[test]
fn an_answer_shorter_than_the_offset_has_no_register_loss() {
    let model = with_offset(4).init(backbone(&config()), 1).unwrap();
    let losses = model.loss(&batch()[1..2], &mut Step::training(0, 0)).unwrap();
    assert_close(&values(losses.total().unwrap()), &[0.7 * losses.value(NEXT_TOKEN)]);
}

#[test]
fn gradients_and_batching_hold() {
    let model =
        MutorConfig { embedding_per_offset: true, ..MutorConfig::default() }.init(backbone(&config()), 1).unwrap();
    check_gradients(&model);
    check_batching(&model);
    check_images(|backbone| MutorConfig::default().init(backbone, 1).unwrap());
}

#[test]
fn registers_can_start_as_the_separator_and_then_learn_apart_from_it() {
    let model = MutorConfig { start_as_separator: true, ..with_offset(2) }.init(backbone(&config()), 1).unwrap();
    let reference = Reference::of(&model, &config());
    assert_eq!(reference.row("registers", 0), reference.row("tokens", 1));
    check_gradients(&model);
}
