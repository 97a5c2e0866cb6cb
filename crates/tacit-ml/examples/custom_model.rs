//! Lookahead and MuToR on a model made of Burn's own layers. It learns to find the path in a star graph.
//!
//! `cargo run --release --example custom_model [STEPS]`

use std::sync::Arc;

use burn::nn::transformer::{TransformerEncoder, TransformerEncoderConfig, TransformerEncoderInput};
use burn::nn::{Embedding, EmbeddingConfig, Initializer, LayerNorm, LayerNormConfig};
use burn::prelude::*;
use tacit_backbone::{BackboneConfig, CustomModel, Host};
use tacit_core::Data;
use tacit_data_core::{DataConfig, Dataset, tasks::StarConfig};
use tacit_lookahead::LookaheadConfig;
use tacit_mutor::MutorConfig;
use tacit_train::{Trainer, evaluate};

const WIDTH: usize = 64;
const SEED: u64 = 11;

#[derive(Module, Debug)]
struct MyModel {
    tokens: Embedding,
    positions: Embedding,
    blocks: TransformerEncoder,
    norm: LayerNorm,
}

impl CustomModel for MyModel {
    fn embed(&self, tokens: Tensor<2, Int>) -> Tensor<3> {
        self.tokens.forward(tokens)
    }

    fn forward(&self, inputs: Tensor<3>, positions: Tensor<2, Int>, mask: Tensor<3, Bool>) -> Tensor<3> {
        let inputs = TransformerEncoderInput::new(inputs + self.positions.forward(positions));
        self.norm.forward(self.blocks.forward(inputs.mask_attn(mask)))
    }

    fn logits(&self, states: Tensor<2>) -> Tensor<2> {
        states.matmul(self.tokens.weight.val().transpose())
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // A recipe is a handy way to get settings. The model below takes its size from them.
    let steps = std::env::args().nth(1).unwrap_or("1500".into());
    let recipe = tacit::Recipe::new("lookahead+mutor").with_task("star").set("train.steps", steps);
    let tuned = ["model.layers=2", "lookahead.latents=3", "mutor.weight=0.3", "train.validate_every=150"];
    let recipe = recipe.set_all(tuned).resolve(&tacit::Registry::default())?;
    let shape: &BackboneConfig = &recipe.model;
    let task = Arc::new(StarConfig::default().init()?);
    let data = Arc::new(Dataset::from_task(task, &DataConfig::default(), shape.context, SEED)?);
    let vocabulary = data.tokenizer().vocabulary();

    let device = Device::flex();
    device.seed(SEED);
    let normal = Initializer::Normal { mean: 0.0, std: shape.init_std };
    let table = |rows| EmbeddingConfig::new(rows, WIDTH).with_initializer(normal.clone()).init(&device);
    let blocks =
        TransformerEncoderConfig::new(WIDTH, 2 * WIDTH, 4, shape.layers).with_dropout(0.0).with_norm_first(true);
    let model = MyModel {
        tokens: table(vocabulary.size),
        positions: table(shape.context),
        blocks: blocks.with_initializer(normal.clone()).init(&device),
        norm: LayerNormConfig::new(WIDTH).init(&device),
    };

    let lookahead = recipe.section::<LookaheadConfig>("lookahead")?.init(shape.init_with(model, vocabulary)?)?;
    let registers = recipe.section::<MutorConfig>("mutor")?.registers(lookahead.backbone(), SEED)?;
    let trainer = Trainer::new(recipe.train, SEED, "runs/custom-model-example");
    let model = trainer.fit(lookahead.with(registers)?, data.clone())?.model;
    let accuracy = evaluate(&model, &*data, data.test(), data.decoding().as_ref(), 64)?.accuracy;
    println!("accuracy on unseen graphs, where a guess scores 0.5: {:.3}", accuracy.unwrap_or_default());
    Ok(())
}
