//! Trains a base model on arithmetic for too few steps, then a diffusion path beside it.
//!
//! `cargo run --release --example more_evaluations`

use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::BackboneConfig;
use tacit_core::Data;
use tacit_data::tasks::ArithmeticConfig;
use tacit_data::{DataConfig, Dataset};
use tacit_l2d::L2dConfig;
use tacit_train::{Session, TrainConfig, evaluate};

fn main() -> tacit_core::Result<()> {
    let (mut config, mut shape, mut l2d) = (DataConfig::default(), BackboneConfig::default(), L2dConfig::default());
    (config.write_steps, shape.init_std) = (true, 0.08);
    (l2d.channels, l2d.noise, l2d.condition_width) = (32, 32.0, 32);
    let data = Arc::new(Dataset::from_task(Arc::new(ArithmeticConfig::default().init()?), &config, 64, 0)?);
    let model = l2d.init(shape.init(data.tokenizer().vocabulary(), 0, &Device::flex().autodiff())?, 0)?;

    let mut train = TrainConfig::default();
    (train.stage_steps, train.steps, train.batch_size, train.learning_rate) = (vec![300], 1000, 64, 2e-3);
    let mut session = Session::new(model, data.clone(), &train, 0)?;
    tacit_ops::on_pool(|| (0..1300).try_for_each(|_| session.step().map(drop)))?;

    let evaluation = evaluate(&session.model(), &*data, data.test(), data.decoding().as_ref(), 256)?;
    println!("accuracy {:?}\n{:#.3?}", evaluation.accuracy, evaluation.figures);
    Ok(())
}
