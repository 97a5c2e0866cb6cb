//! CODI on `a * b + c * d`, in memory, and then its thoughts read as words.
//!
//! `cargo run --release --example distilled_sums [STEPS]`

use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::BackboneConfig;
use tacit_codi::CodiConfig;
use tacit_core::{Data, Decoding, Method};
use tacit_data::tasks::ArithmeticConfig;
use tacit_data::{DataConfig, Dataset};
use tacit_train::{Session, TrainConfig};

fn main() -> tacit_core::Result<()> {
    let task = Arc::new(ArithmeticConfig::default().init()?);
    let data = Arc::new(Dataset::from_task(task, &DataConfig::default(), 64, 0)?);
    let mut shape = BackboneConfig::default();
    shape.init_std = 0.08;
    let mut train = TrainConfig::default();
    train.learning_rate = 2e-3;
    train.steps = std::env::args().nth(1).and_then(|steps| steps.parse().ok()).unwrap_or(4000);

    let backbone = shape.init(data.tokenizer().vocabulary(), 0, &Device::flex().autodiff())?;
    let model = CodiConfig::default().init(backbone, 0)?;
    let mut session = Session::new(model, data.clone(), &train, 0)?;
    tacit_ops::on_pool(|| (0..train.steps).try_for_each(|_| session.step().map(drop)))?;

    let model = session.model();
    let prompts = [data.validation()[0].prompt.clone()];
    let decoding = Decoding::greedy(8);
    let words = |tokens: &[usize]| data.tokenizer().decode(tokens);
    println!("question  {}", words(&prompts[0].tokens));
    println!("thoughts  {}", words(&model.thoughts(&prompts, &decoding)?[0]));
    println!("answer    {}", words(&model.predict(&prompts, &decoding)?[0].tokens));
    println!("accuracy  {:?}", session.validate()?.accuracy);
    Ok(())
}
