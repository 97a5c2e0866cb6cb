//! The backbone against a textbook transformer, and its cache and generation against itself.

use burn::prelude::*;
use tacit_backbone::*;
use tacit_core::{Decoding, Layout, Losses, Method, Prediction, Prompt, Result, Sequence, Step, Streams, parameters};
use tacit_testkit::{
    Reference, TOKENS, assert_close, backbone, batch, check_batching, check_gradients, config, distance, values,
};

#[path = "backbone/rows.rs"]
mod rows;

/// Between them, these have each option on and off.
fn shapes() -> Vec<BackboneConfig> {
    let [mut gpt, mut llama, mut post] = [config(), config(), config()];
    gpt.positions = Positions::Learned;
    (llama.norm, llama.activation, llama.bias, llama.tied_embeddings) =
        (NormKind::Rms, Activation::Swiglu, Bias::None, false);
    (llama.heads, llama.key_value_heads, llama.mlp_width) = (4, 2, 23);
    (post.norm_placement, post.bidirectional_prompt) = (NormPlacement::Post, true);
    vec![gpt, llama, post]
}

#[derive(Module, Debug)]
struct Plain {
    backbone: Backbone,
}

impl Method for Plain {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let output =
            self.backbone.forward(&Cache::default(), &self.backbone.layouts(batch)?, &Pass::new(step.dropout(0)))?;
        Ok(self.backbone.losses(&[&output]))
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.generate(prompts, decoding)
    }
}

fn hidden(backbone: &Backbone, batch: &[Sequence], pass: &Pass<'_>) -> Vec<f64> {
    values(backbone.forward(&Cache::default(), &backbone.layouts(batch).unwrap(), pass).unwrap().hidden)
}

#[test]
fn every_shape_agrees_with_the_textbook() {
    for config in shapes() {
        let backbone = backbone(&config);
        let reference = Reference::of(&backbone, &config);
        let (mut all, mut supervised) = (Vec::new(), Vec::new());
        for sequence in batch() {
            let given = sequence.prompt.tokens.len();
            let tokens = [&sequence.prompt.tokens, &sequence.answer[..sequence.answer.len() - 1]].concat();
            let sees = |query, key| key <= query || (config.bidirectional_prompt && key < given);
            let states = reference.run(&reference.embed(&tokens), &(0..tokens.len()).collect::<Vec<_>>(), sees);
            supervised.extend(states[given - 1..].concat());
            all.extend(states.concat());
        }
        assert_close(&hidden(&backbone, &batch(), &Pass::default().reading(Read::All)), &all);
        assert_close(&hidden(&backbone, &batch(), &Pass::default()), &supervised);
    }
}

#[test]
fn gradients_agree_with_finite_differences() {
    for mut config in shapes() {
        config.dropout = 0.1;
        check_gradients(&Plain { backbone: backbone(&config) });
    }
}

fn loss_and_gradients(model: &Plain) -> Vec<f64> {
    let loss = model.loss(&batch(), &mut Step::training(0, 0)).unwrap().total().unwrap();
    let gradients = parameters::gradients(model, loss.backward());
    values(loss).into_iter().chain(gradients.into_iter().flat_map(|(_, flat)| values(flat.values))).collect()
}

/// Adapters on every projection, moved off their start at zero.
fn adapted(config: &BackboneConfig) -> Backbone {
    let mut lora = LoraConfig::default();
    lora.rank = 2;
    let moved = |name: &str, flat: parameters::Flat| match name.ends_with("lora.up") {
        true => parameters::Flat::from_parts(flat.shape, flat.values + 0.05),
        false => flat,
    };
    parameters::map(backbone(config).with_lora(&lora, 1).unwrap(), moved)
}

#[test]
fn activation_checkpointing_changes_no_result() {
    for (mut config, build) in shapes().into_iter().zip([backbone, adapted, backbone]) {
        config.dropout = 0.1;
        let kept = loss_and_gradients(&Plain { backbone: build(&config) });
        config.activation_checkpointing = true;
        assert_close(&loss_and_gradients(&Plain { backbone: build(&config) }), &kept);
    }
}

#[test]
fn lora_starts_as_its_base_trains_alone_and_merges() {
    let (config, mut lora) = (shapes().remove(1), LoraConfig::default());
    (lora.rank, lora.targets) = (3, vec![Projection::Query, Projection::Down]);
    let states = |backbone: &Backbone| hidden(backbone, &batch(), &Pass::default());
    let fresh = backbone(&config).with_lora(&lora, 1).unwrap();
    assert_close(&states(&fresh), &states(&backbone(&config)));
    let trained: Vec<_> =
        parameters::trainable(&fresh).into_iter().map(|(name, flat)| format!("{name} {:?}", flat.shape)).collect();
    assert_eq!(
        trained[..4],
        [
            "blocks.0.query.lora.down [3, 16]",
            "blocks.0.query.lora.up [16, 3]",
            "blocks.0.mlp.down.lora.down [3, 23]",
            "blocks.0.mlp.down.lora.up [16, 3]"
        ]
    );
    assert_eq!(trained.len(), 8);

    let model = Plain { backbone: adapted(&config) };
    check_gradients(&model);
    assert!(distance(&states(&model.backbone), &states(&fresh)) > 0.1);
    assert_close(&states(&model.backbone), &states(&model.backbone.clone().merged()));
}

#[test]
fn padding_and_batching_change_no_result() {
    shapes().iter().for_each(|config| check_batching(&Plain { backbone: backbone(config) }));
}

#[test]
fn no_answer_token_changes_an_earlier_prediction() {
    for mut config in shapes() {
        config.previous_token = config.bidirectional_prompt;
        let (backbone, original) = (backbone(&config), batch().remove(0));
        let before = hidden(&backbone, std::slice::from_ref(&original), &Pass::default());
        for changed in 0..original.answer.len() - 1 {
            let mut sequence = original.clone();
            sequence.answer[changed] = 10;
            let (after, split) = (hidden(&backbone, &[sequence], &Pass::default()), (changed + 1) * config.width);
            assert_eq!(before[..split], after[..split]);
            assert!(distance(&before[split..], &after[split..]) > 1e-2);
        }
    }
}

#[test]
fn a_cache_changes_neither_values_nor_gradients() {
    for config in shapes() {
        let backbone = backbone(&config);
        let layouts = backbone.layouts(&batch()).unwrap();
        let summary = |outputs: &[&Output]| {
            let loss = backbone.losses(outputs).total().unwrap();
            let gradients = parameters::gradients(&backbone, loss.backward());
            values(loss)
                .into_iter()
                .chain(gradients.into_iter().flat_map(|(_, flat)| values(flat.values)))
                .collect::<Vec<_>>()
        };
        let whole = backbone.forward(&Cache::default(), &layouts, &Pass::default()).unwrap();
        let expected = summary(&[&whole]);

        // The prompts, then one slot at a time; short rows run out early.
        let (mut cache, mut outputs) = (Cache::default(), Vec::new());
        for piece in 0..6 {
            let range = |layout: &Layout| if piece == 0 { 0 } else { layout.prompt_length() + piece - 1 }..layout.prompt_length() + piece;
            let rows: Vec<_> =
                layouts.iter().map(|layout| layout.slots.get(range(layout)).unwrap_or_default()).collect();
            outputs.push(backbone.forward(&cache, &rows, &Pass::default()).unwrap());
            cache.append(&outputs[piece]);
        }
        assert_close(&summary(&outputs.iter().collect::<Vec<_>>()), &expected);
    }
}

#[test]
fn generation_logits_equal_training_logits_while_the_cache_grows() {
    for config in shapes() {
        let (backbone, sequence) = (backbone(&config).valid(), batch().remove(0));
        let output = backbone.forward(&Cache::default(), &backbone.layouts(&batch()[..1]).unwrap(), &Pass::default());
        let trained = values(backbone.logits(output.unwrap().hidden));
        let layouts = backbone.prompt_layouts(&[sequence.prompt]).unwrap();
        let mut stepper = Continuation::new(&backbone, &layouts, Pass::default(), 1).unwrap();
        for (expected, token) in trained.chunks(TOKENS).zip(sequence.answer) {
            assert_close(&values(stepper.logits()), expected);
            stepper.advance(&[0], &[token]).unwrap();
        }
    }
}

#[test]
fn generation_stops_at_the_end_of_the_context() {
    let mut decoding = Decoding::greedy(usize::MAX);
    decoding.stop_at_end = false;
    let prompts = [Prompt::new(vec![2; 30]), Prompt::new(vec![2; 5])];
    let predictions = backbone(&config()).valid().generate(&prompts, &decoding).unwrap();
    assert_eq!([predictions[0].tokens.len(), predictions[1].tokens.len()], [3, 28]);
}

#[test]
fn dropout_follows_its_streams() {
    let mut config = config();
    config.dropout = 0.3;
    let backbone = backbone(&config);
    let run = |seed: Option<u64>| hidden(&backbone, &batch(), &Pass::new(seed.map(Streams::new)));
    assert_eq!(run(Some(1)), run(Some(1)));
    assert!(distance(&run(Some(1)), &run(Some(2))) > 0.1 && distance(&run(Some(1)), &run(None)) > 0.1);
}

/// Acts in the second block only, through the one hook that it names.
struct Nudge(&'static str);

impl Hooks for Nudge {
    fn normed(&self, layer: usize, sublayer: Sublayer, x: Tensor<3>) -> Tensor<3> {
        if (self.0, layer, sublayer) == ("norm", 1, Sublayer::Mlp) { x * 2.0 } else { x }
    }

    fn key_value(
        &self,
        layer: usize,
        _: Projection,
        x: Tensor<3>,
        project: &dyn Fn(Tensor<3>) -> Tensor<3>,
    ) -> Tensor<3> {
        project(if (self.0, layer) == ("input", 1) { x * 2.0 } else { x })
    }

    fn extra_memory(&self, layer: usize) -> Option<KeyValues> {
        let ones = Tensor::ones([3, 2, 16], &Device::flex());
        ((self.0, layer) == ("memory", 1)).then(|| KeyValues::new(ones.clone(), ones))
    }
}

#[test]
fn each_hook_acts_in_its_own_layer() {
    let backbone = backbone(&config()).valid();
    let layers = |hook| {
        let (nudge, mut pass) = (Nudge(hook), Pass::default());
        pass.hooks = Some(&nudge);
        pass.keep_layers = true;
        let output = backbone.forward(&Cache::default(), &backbone.layouts(&batch()).unwrap(), &pass).unwrap();
        output.layers.into_iter().map(values).collect::<Vec<_>>()
    };
    let plain = layers("none");
    assert_eq!(plain.len(), 3);
    for changed in ["norm", "input", "memory"].map(layers) {
        assert_eq!(changed[..2], plain[..2]);
        assert!(distance(&changed[2], &plain[2]) > 0.1);
    }
}

#[test]
fn bad_input_is_an_error_that_names_its_cause() {
    let model = Plain { backbone: backbone(&config()) };
    let error =
        |prompt, answer| model.loss(&[Sequence::new(prompt, answer)], &mut Step::evaluation()).unwrap_err().to_string();
    assert!(error(vec![], vec![2]).contains("prompt is empty"));
    assert!(error(vec![2], vec![]).contains("no answer"));
    assert!(error(vec![2], vec![TOKENS]).contains("outside the vocabulary"));
    assert!(error(vec![2; 40], vec![2]).contains("model.context"));
    assert!(model.predict(&[Prompt::new(vec![2])], &Decoding::greedy(1)).unwrap_err().to_string().contains("valid()"));

    let mut config = config();
    (config.width, config.heads) = (100, 8);
    assert!(config.check().unwrap_err().to_string().contains("try width 96 or 112"));
}

#[test]
fn guidance_moves_each_choice_away_from_that_of_a_blank_prompt() {
    let backbone = tacit_testkit::backbone(&tacit_testkit::config()).valid();
    let logits = |tokens: Vec<usize>| {
        let layouts = backbone.prompt_layouts(&[Prompt::new(tokens)]).unwrap();
        backbone
            .logits(backbone.forward(&Cache::default(), &layouts, &Pass::default().reading(Read::Last)).unwrap().hidden)
    };
    let mut expected = Vec::new();
    for _ in 0..8 {
        let [with, without] = [[4, 9, 1], [0, 0, 1]].map(|prompt| logits([&prompt[..], &expected].concat()));
        expected.push((without.clone() + (with - without) * 5.0).argmax(1).into_scalar::<i32>() as usize);
    }
    let written = |guidance| {
        let mut decoding = Decoding::greedy(8);
        (decoding.guidance, decoding.stop_at_end) = (guidance, false);
        backbone.generate(&[Prompt::new(vec![4, 9, 1])], &decoding).unwrap().remove(0).tokens
    };
    assert!(written(5.0) == expected && written(1.0) != expected);
}

#[test]
fn on_a_grid_attention_goes_by_rows_and_columns() {
    let mut config = tacit_testkit::config();
    (config.grid_width, config.grid_start) = (4, 2);
    let backbone = tacit_testkit::backbone(&config).valid();
    let state = |cells: [usize; 2]| {
        let mut layouts = backbone.prompt_layouts(&[Prompt::new(vec![4, 9])]).unwrap();
        layouts[0].slots.iter_mut().zip(cells).for_each(|(slot, cell)| slot.position = 2 + cell);
        values(backbone.forward(&Cache::default(), &layouts, &Pass::default().reading(Read::Last)).unwrap().hidden)
    };
    // Neighbours in a row are alike anywhere. The end of a row is no neighbour of the next one's start.
    assert_close(&state([0, 1]), &state([6, 7]));
    assert!(distance(&state([0, 1]), &state([3, 4])) > 1e-2 && distance(&state([0, 1]), &state([0, 4])) > 1e-2);
}
