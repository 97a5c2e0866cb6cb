//! A model of `burn::nn` layers with the backbone's weights must compute what the backbone does, under every method.

use std::collections::HashMap;
use std::sync::Arc;

use burn::nn::transformer::{TransformerEncoder, TransformerEncoderConfig};
use burn::nn::{Embedding, EmbeddingConfig, LayerNorm, LayerNormConfig};
use burn::prelude::*;
use tacit::Model;
use tacit_amvl::AmvlConfig;
use tacit_backbone::{Activation, Backbone, BackboneConfig, CustomModel, Host, LoraConfig, Positions};
use tacit_baselines::{LoopedConfig, NextToken, PauseConfig};
use tacit_core::parameters::{self, Flat};
use tacit_core::{Decoding, Method, Sequence, Step, Vocabulary};
use tacit_dart::{DartConfig, RemKind};
use tacit_lookahead::{LookaheadConfig, Placement};
use tacit_mutor::MutorConfig;
use tacit_rl::GrpoConfig;
use tacit_testkit::{Rewarding, assert_close, backbone, batch, distance, values, with_steps};
use tacit_train::{TrainConfig, Trainer};

use super::assert_refused;

#[derive(Module, Debug)]
struct Transformer {
    tokens: Embedding,
    positions: Embedding,
    blocks: TransformerEncoder,
    final_norm: LayerNorm,
}

impl CustomModel for Transformer {
    fn embed(&self, tokens: Tensor<2, Int>) -> Tensor<3> {
        self.tokens.forward(tokens)
    }

    fn forward(&self, inputs: Tensor<3>, positions: Tensor<2, Int>, mask: Tensor<3, Bool>) -> Tensor<3> {
        self.forward_layers(inputs, positions, mask).1
    }

    fn logits(&self, states: Tensor<2>) -> Tensor<2> {
        states.matmul(self.tokens.weight.val().transpose())
    }

    fn forward_layers(&self, x: Tensor<3>, at: Tensor<2, Int>, mask: Tensor<3, Bool>) -> (Vec<Tensor<3>>, Tensor<3>) {
        let mut x = x + self.positions.forward(at);
        let mut layers = Vec::new();
        for block in &self.blocks.layers {
            x = block.forward(x, None, Some(mask.clone()));
            layers.push(x.clone());
        }
        (layers, self.final_norm.forward(x))
    }
}

fn shape(bidirectional_prompt: bool) -> BackboneConfig {
    let mut shape = tacit_testkit::config();
    shape.positions = Positions::Learned;
    shape.activation = Activation::GeluErf;
    shape.bidirectional_prompt = bidirectional_prompt;
    shape
}

/// `burn::nn` layers with the weights of `built_in`.
fn copy_of(built_in: &Backbone) -> Transformer {
    let shape = built_in.config();
    let device = built_in.device();
    let blocks = TransformerEncoderConfig::new(shape.width, shape.inner_width(), shape.heads, shape.layers);
    let model = Transformer {
        tokens: EmbeddingConfig::new(built_in.vocabulary().size, shape.width).init(&device),
        positions: EmbeddingConfig::new(shape.context, shape.width).init(&device),
        blocks: blocks.with_dropout(0.0).with_norm_first(true).with_layer_norm_eps(shape.norm_epsilon).init(&device),
        final_norm: LayerNormConfig::new(shape.width).init(&device),
    };
    let renames = [
        ("tokens.weight", "tokens"),
        ("positions.weight", "positions"),
        ("layers.", ""),
        ("mha.", ""),
        ("pwff.linear_inner", "mlp.up"),
        ("pwff.linear_outer", "mlp.down"),
        ("norm_2", "attention_norm"),
        ("norm_1", "mlp.norm"),
        ("gamma", "weight"),
        ("beta", "bias"),
    ];
    let mut weights: HashMap<_, _> = parameters::values(built_in).into_iter().collect();
    let model = parameters::map(model, |name, _| {
        let name = renames.iter().fold(name.to_owned(), |name, (from, to)| name.replace(from, to));
        let weight = weights.remove(&name).expect(&name);
        // Burn stores a linear layer as [inputs, outputs].
        let is_matrix = name.starts_with("blocks") && weight.shape.len() == 2;
        if is_matrix { Flat::new(weight.into_tensor::<2>().transpose()) } else { weight }
    });
    assert!(weights.is_empty());
    model
}

fn custom(built_in: &Backbone) -> Backbone {
    built_in.config().init_with(copy_of(built_in), built_in.vocabulary()).unwrap()
}

fn lookahead() -> LookaheadConfig {
    let mut lookahead = LookaheadConfig::default();
    lookahead.latents = 3;
    lookahead.thoughts = 2;
    lookahead.placement = Placement::Random;
    lookahead.trigger_probability = 0.5;
    lookahead
}

fn dart(rem: RemKind) -> DartConfig {
    let mut dart = DartConfig::default();
    dart.silent_tokens = 2;
    dart.rem = rem;
    dart.rem_rank = 2;
    dart.warm_up = false;
    dart
}

fn lookahead_and_mutor(backbone: Backbone) -> Model {
    let registers = MutorConfig::default().registers(&backbone, 1).unwrap();
    Model::new(lookahead().init(backbone).unwrap().with(registers).unwrap())
}

fn methods(backbone: &Backbone) -> [Model; 7] {
    let mut amvl = AmvlConfig::default();
    amvl.slots = 2;
    amvl.channels = 3;
    amvl.warm_up = false;
    [
        Model::new(NextToken::new(backbone.clone())),
        Model::new(PauseConfig::default().init(backbone.clone(), 1).unwrap()),
        Model::new(MutorConfig::default().init(backbone.clone(), 1).unwrap()),
        Model::new(lookahead().init(backbone.clone()).unwrap()),
        Model::new(amvl.init(backbone.clone(), 1).unwrap()),
        Model::new(dart(RemKind::None).init(backbone.clone(), 1).unwrap()),
        lookahead_and_mutor(backbone.clone()),
    ]
}

/// Each term of the loss, and the gradient of the token embeddings.
fn terms_and_gradient(model: &Model) -> [Vec<f64>; 2] {
    let mut step = Step::training(3, 0);
    step.progress = 1.0;
    let losses = model.loss(&with_steps(), &mut step).unwrap();
    let gradients = parameters::gradients(model, losses.total().unwrap().backward());
    let (name, tokens) = gradients.into_iter().next().unwrap();
    assert!(name.contains("tokens"), "{name}");
    [losses.terms().iter().map(|term| losses.value(term.name)).collect(), values(tokens.values)]
}

#[test]
fn its_losses_gradients_and_answers_are_the_backbones_at_the_same_weights() {
    for bidirectional_prompt in [false, true] {
        let built_in = backbone(&shape(bidirectional_prompt));
        for (expected, found) in methods(&built_in).iter().zip(&methods(&custom(&built_in))) {
            for (expected, found) in terms_and_gradient(expected).iter().zip(&terms_and_gradient(found)) {
                assert_close(expected, found);
            }
            let answer = |model: &Model| model.valid().predict(&Sequence::prompts(&batch()), &Decoding::greedy(8));
            assert_eq!(answer(expected).unwrap(), answer(found).unwrap());
        }
    }
}

#[test]
fn grpo_scores_its_answers_as_the_backbones() {
    let built_in = backbone(&shape(false));
    let [expected, found] = [custom(&built_in), built_in].map(|backbone| {
        let mut grpo = GrpoConfig::default();
        grpo.policy.entropy_weight = 0.1;
        let model = grpo.after(NextToken::new(backbone)).unwrap();
        values(model.loss(&batch(), &mut Rewarding::VARIED.step(1)).unwrap().total().unwrap())
    });
    assert_close(&expected, &found);
}

#[test]
fn it_trains_and_a_resumed_run_equals_an_unbroken_one() {
    let start = lookahead_and_mutor(custom(&backbone(&shape(false))));
    let scratch = tempfile::tempdir().unwrap();
    let weights = |model: &Model| -> Vec<_> {
        parameters::values(model).into_iter().flat_map(|(_, weight)| values(weight.values)).collect()
    };
    let train = |steps, folder| {
        let mut config = TrainConfig::default();
        config.steps = steps;
        config.batch_size = 3;
        config.warmup_steps = 0;
        config.decay = tacit_train::Decay::Constant;
        let trainer = Trainer::new(config, 1, scratch.path().join(folder));
        weights(&trainer.fit(start.clone(), Arc::new(Rewarding::VARIED)).unwrap().model)
    };
    let unbroken = train(6, "unbroken");
    assert!(distance(&unbroken, &train(3, "resumed")) > 1e-4);
    assert_eq!(unbroken, train(6, "resumed"));
}

#[test]
fn what_needs_the_inside_of_the_blocks_is_refused() {
    let built_in = backbone(&shape(false));
    let backbone = custom(&built_in);
    assert!(backbone.custom_model::<Transformer>().is_some() && built_in.custom_model::<Transformer>().is_none());
    let loss = |model: Model| model.loss(&with_steps(), &mut Step::training(0, 0));
    assert_refused(loss(Model::new(dart(DartConfig::default().rem).init(backbone.clone(), 1).unwrap())), "rem to none");
    assert_refused(loss(Model::new(LoopedConfig::default().init(backbone.clone()).unwrap())), "inside the blocks");
    let mut lora = LoraConfig::default();
    lora.rank = 2;
    assert_refused(backbone.with_lora(&lora, 0), "LoRA needs the built-in");
    assert_refused(shape(false).init_with(copy_of(&built_in), Vocabulary::new(99, 0, 1)), "the vocabulary has 99");
}
