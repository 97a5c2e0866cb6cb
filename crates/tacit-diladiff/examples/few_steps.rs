//! Trains all four stages on stories with long-range agreement, and writes some in four decoding steps.
//!
//! `cargo run --release --example few_steps`

use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::{BackboneConfig, Positions};
use tacit_core::Decoding;
use tacit_data::tasks::GrammarConfig;
use tacit_data::{DataConfig, Dataset};
use tacit_diladiff::{DiladiffConfig, MdlmConfig};
use tacit_train::{Session, TrainConfig, evaluate};

fn main() -> tacit_core::Result<()> {
    let data = Arc::new(Dataset::from_task(Arc::new(GrammarConfig::default().init()?), &DataConfig::default(), 64, 0)?);
    let (mut shape, mut masked, mut train) = (BackboneConfig::default(), MdlmConfig::default(), TrainConfig::default());
    (shape.positions, shape.context, shape.init_std) = (Positions::Learned, 64, 0.08);
    (masked.length, masked.decode_steps) = (34, 4);
    let backbone = shape.init(data.tokenizer().vocabulary(), 0, &Device::flex())?;
    let model = DiladiffConfig::default().init(masked.init(backbone, 0)?, 0)?;

    (train.stage_steps, train.stage_rates) = (vec![1000, 2000, 2000], vec![3e-3; 3]);
    (train.steps, train.learning_rate, train.beta2) = (500, 3e-4, 0.95);
    let mut session = Session::new(model, data.clone(), &train, 0)?;
    tacit_ops::on_pool(|| (0..5500).try_for_each(|_| session.step().map(drop)))?;

    let mut decoding = Decoding::greedy(34);
    decoding.temperature = 1.0;
    let evaluation = evaluate(&session.model(), &*data, data.test(), Some(&decoding), 64)?;
    println!("{}\nvalid: {:?}", data.tokenizer().decode(&evaluation.predictions[0].tokens), evaluation.accuracy);
    Ok(())
}
