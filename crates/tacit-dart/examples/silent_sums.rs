//! DART on `a * b + c * d`, in memory, and then its silent tokens read as words.
//!
//! `cargo run --release --example silent_sums [STEPS]`

use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::BackboneConfig;
use tacit_core::{Data, Decoding, Method};
use tacit_dart::DartConfig;
use tacit_data::tasks::ArithmeticConfig;
use tacit_data::{DataConfig, Dataset};
use tacit_train::{Session, TrainConfig};

fn main() -> tacit_core::Result<()> {
    let data =
        Arc::new(Dataset::from_task(Arc::new(ArithmeticConfig::default().init()?), &DataConfig::default(), 64, 0)?);
    let (mut shape, mut dart, mut train) = (BackboneConfig::default(), DartConfig::default(), TrainConfig::default());
    shape.init_std = 0.08;
    (dart.silent_tokens, dart.rem_rank, dart.rem_alpha, dart.weight) = (4, 8, 8.0, 5.0);
    (train.batch_size, train.learning_rate) = (64, 2e-3);
    train.steps = std::env::args().nth(1).and_then(|steps| steps.parse().ok()).unwrap_or(3000);

    let backbone = shape.init(data.tokenizer().vocabulary(), 0, &Device::flex().autodiff())?;
    let mut session = Session::new(dart.init(backbone, 0)?, data.clone(), &train, 0)?;
    // The warm-up, then both paths.
    tacit_ops::on_pool(|| (0..2 * train.steps).try_for_each(|_| session.step().map(drop)))?;

    let (model, prompts) = (session.model(), [data.validation()[0].prompt.clone()]);
    let words = |tokens: &[usize]| data.tokenizer().decode(tokens);
    println!("question  {}", words(&prompts[0].tokens));
    println!("thought   {}", words(&model.thoughts(&prompts, &tacit_core::Decoding::greedy(1))?[0]));
    println!("answer    {}", words(&model.predict(&prompts, &Decoding::greedy(4))?[0].tokens));
    println!("accuracy  {:?}", session.validate()?.accuracy);
    Ok(())
}
