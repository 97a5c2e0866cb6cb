//! Latent lookahead with tacit's data and trainer, from your own program.
//!
//! `cargo run --release --example star_graph`

use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::BackboneConfig;
use tacit_core::Data;
use tacit_data::tasks::StarConfig;
use tacit_data::{DataConfig, Dataset};
use tacit_lookahead::LookaheadConfig;
use tacit_train::{Decay, TrainConfig, Trainer, evaluate};

const SEED: u64 = 7;

fn main() -> tacit_core::Result<()> {
    let mut shape = BackboneConfig::default();
    (shape.bidirectional_prompt, shape.init_std) = (true, 0.08);
    let task = Arc::new(StarConfig::default().init()?);
    let data = Arc::new(Dataset::from_task(task, &DataConfig::default(), shape.context, SEED)?);

    let backbone = shape.init(data.tokenizer().vocabulary(), SEED, &Device::flex())?;
    let model = LookaheadConfig::default().init(backbone)?;

    let mut training = TrainConfig::default();
    (training.steps, training.batch_size, training.learning_rate) = (2000, 64, 2e-3);
    (training.decay, training.beta2) = (Decay::Constant, 0.95);
    let model = Trainer::new(training, SEED, "runs/star-graph-example").fit(model, data.clone())?.model;

    let evaluation = evaluate(&model, &*data, data.test(), data.decoding().as_ref(), 64)?;
    println!("accuracy on unseen graphs: {:?}", evaluation.accuracy);
    Ok(())
}
