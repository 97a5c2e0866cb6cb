//! Packed rows, shared caches, and the embedding of the previous token.

use tacit_core::Slot;

use super::*;

/// Hooks that change nothing. As they cannot be packed, they keep a batch padded.
struct Padded;

impl Hooks for Padded {}

/// Scales each row's norms by its number.
struct ByRow(Vec<usize>, [usize; 3]);

impl Hooks for ByRow {
    fn norm_scale(&self, _: usize, _: Sublayer) -> Option<Tensor<3>> {
        let scales: Vec<_> = self.0.iter().flat_map(|&row| [0.3 * row as f32; 16]).collect();
        Some(Tensor::from_data(TensorData::new(scales, self.1), &Device::flex()))
    }

    fn packed(&self, rows: &[usize]) -> Option<Box<dyn Hooks + '_>> {
        Some(Box::new(Self(rows.to_vec(), [1, rows.len(), 16])))
    }
}

fn with_hooks<'a>(hooks: Option<&'a dyn Hooks>, dropout: Option<u64>) -> Pass<'a> {
    let mut pass = Pass::new(dropout.map(Streams::new));
    pass.hooks = hooks;
    pass
}

#[test]
fn packed_rows_have_the_losses_gradients_and_dropout_of_padded_ones() {
    for mut config in shapes() {
        config.dropout = 0.2;
        let backbone = backbone(&config);
        let summary = |hooks| {
            let mut pass = with_hooks(hooks, Some(3)).reading(Read::All);
            pass.keep_layers = true;
            let output = backbone.forward(&Cache::default(), &backbone.layouts(&batch()).unwrap(), &pass).unwrap();
            let loss = output.hidden.clone().sin().mean() + output.layers[1].clone().narrow(1, 0, 2).mean();
            let gradients = parameters::gradients(&backbone, loss.backward());
            let gradients = gradients.into_iter().flat_map(|(_, flat)| values(flat.values));
            values(output.hidden).into_iter().chain(gradients).collect::<Vec<_>>()
        };
        assert_close(&summary(None), &summary(Some(&Padded)));
    }
}

#[test]
fn blocks_see_real_slots_alone_where_hooks_can_be_packed() {
    #[derive(Clone, Copy)]
    struct Watching<'a>(&'a std::cell::Cell<[usize; 3]>);

    impl Hooks for Watching<'_> {
        fn block_input(&self, _: usize, x: Tensor<3>) -> Tensor<3> {
            self.0.set(x.dims());
            x
        }

        fn packed(&self, _: &[usize]) -> Option<Box<dyn Hooks + '_>> {
            Some(Box::new(*self))
        }
    }
    let (backbone, seen) = (backbone(&config()).valid(), std::cell::Cell::default());
    hidden(&backbone, &batch(), &with_hooks(Some(&Watching(&seen)), None));
    let slots = backbone.layouts(&batch()).unwrap().iter().map(|layout| layout.slots.len()).sum();
    assert_eq!(seen.get(), [1, slots, 16]);

    let together = hidden(&backbone, &batch(), &with_hooks(Some(&ByRow(vec![0, 1, 2], [3, 1, 16])), None));
    let alone =
        |row: usize| hidden(&backbone, &batch()[row..=row], &with_hooks(Some(&ByRow(vec![row], [1, 1, 16])), None));
    assert_close(&together, &(0..3).flat_map(alone).collect::<Vec<_>>());
}

#[test]
fn the_states_of_one_slot_of_each_row_are_those_of_the_whole_rows() {
    let backbone = backbone(&config()).valid();
    let layer = |slots| {
        let mut pass = Pass::default();
        (pass.keep_layers, pass.layers_at) = (true, slots);
        backbone
            .forward(&Cache::default(), &backbone.layouts(&batch()).unwrap(), &pass)
            .map(|out| out.layers[2].clone())
    };
    let all = layer(None).unwrap();
    let expected =
        [2, 0, 1].into_iter().enumerate().flat_map(|(row, slot)| values(all.clone().slice(s![row, slot, ..])));
    assert_close(&values(layer(Some(vec![2, 0, 1])).unwrap()), &expected.collect::<Vec<_>>());
    assert!(layer(Some(vec![2, 0, 30])).unwrap_err().to_string().contains("one slot of each"));
}

fn with_previous_token() -> BackboneConfig {
    let mut config = config();
    config.previous_token = true;
    config
}

#[test]
fn copies_of_a_cached_row_go_their_own_ways() {
    for config in shapes().into_iter().chain([with_previous_token()]) {
        let backbone = backbone(&config).valid();
        let mut texts: Vec<_> = batch().into_iter().map(|sequence| sequence.prompt.tokens).collect();
        let layouts_of = |texts: &[Vec<usize>]| {
            backbone.prompt_layouts(&texts.iter().cloned().map(Prompt::new).collect::<Vec<_>>()).unwrap()
        };
        let given: Vec<_> = texts.iter().map(Vec::len).collect();
        let mut origins = vec![0, 1, 2];
        let mut stepper = Continuation::new(&backbone, &layouts_of(&texts), Pass::default(), 1).unwrap();
        for kept in [&[0, 0, 2, 1, 2][..], &[4, 1, 0, 3], &[0, 1, 2, 3], &[1, 1, 3], &[2, 0]] {
            let tokens: Vec<_> = (2..2 + kept.len()).collect();
            stepper.advance(kept, &tokens).unwrap();
            texts = kept.iter().zip(tokens).map(|(&row, token)| [&texts[row][..], &[token]].concat()).collect();
            origins = kept.iter().map(|&row| origins[row]).collect();
            let whole = |(text, &origin): (&Vec<usize>, &usize)| {
                let (prompt, answer) = text.split_at(given[origin]);
                let sequence = Sequence::new(prompt.to_vec(), [answer, &[0]].concat());
                hidden(&backbone, &[sequence], &Pass::default().reading(Read::Last))
            };
            let states: Vec<_> = texts.iter().zip(&origins).flat_map(whole).map(|value| value as f32).collect();
            let states = Tensor::from_data(TensorData::new(states, [kept.len(), 16]), &Device::flex());
            assert_close(&values(stepper.logits()), &values(backbone.logits(states)));
        }
    }
}

#[test]
fn each_token_of_the_text_is_summed_with_the_one_before_and_a_register_is_not() {
    let config = with_previous_token();
    let backbone = backbone(&config);
    let reference = Reference::of(&backbone, &config);
    let mut slots: Vec<Slot> = backbone.prompt_layouts(&[Prompt::new(vec![4, 9, 7, 5])]).unwrap().remove(0).slots;
    slots[2].sight.hidden = true;
    let mut pass = Pass::default();
    pass.keep_layers = true;
    let inputs = values(backbone.forward(&Cache::default(), &[slots], &pass).unwrap().layers.remove(0));

    let mut expected = reference.embed(&[4, 9, 7, 5]);
    for (slot, before) in [(1, 4), (3, 9)] {
        expected[slot].iter_mut().zip(reference.row("previous_tokens", before)).for_each(|(sum, added)| *sum += added);
    }
    assert_close(&inputs, &expected.concat());
    let model = Plain { backbone };
    check_gradients(&model);
    check_batching(&model);
}
