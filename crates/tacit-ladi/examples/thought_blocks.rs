//! Trains LaDi-RL's three stages on Countdown, then reads the blocks that it thinks for one problem.
//!
//! `cargo run --release --example thought_blocks`

use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::BackboneConfig;
use tacit_core::{Decoding, Example};
use tacit_data::tasks::CountdownConfig;
use tacit_data::{DataConfig, Dataset};
use tacit_ladi::LadiConfig;
use tacit_train::{Session, TrainConfig};

fn main() -> tacit_core::Result<()> {
    let data =
        Arc::new(Dataset::from_task(Arc::new(CountdownConfig::default().init()?), &DataConfig::default(), 64, 0)?);
    let (tokenizer, mut shape, mut ladi) = (data.tokenizer(), BackboneConfig::default(), LadiConfig::default());
    (shape.init_std, ladi.slots, ladi.answers, ladi.time_shift) = (0.08, 2, 2, 3.0);
    let model = ladi.init(shape.init(tokenizer.vocabulary(), 0, &Device::flex().autodiff())?, 0)?;

    let mut train = TrainConfig::default();
    (train.stage_steps, train.stage_batch_sizes, train.stage_rates) = (vec![1000, 2000], vec![64; 2], vec![3e-3; 2]);
    (train.steps, train.batch_size, train.learning_rate) = (100, 8, 1e-4);
    let mut session = Session::new(model, data.clone(), &train, 0)?;
    tacit_ops::on_pool(|| (0..3100).try_for_each(|_| session.step().map(drop)))?;

    let (model, decoding) = (session.model(), Decoding::greedy(16));
    let prompts = vec![tokenizer.prompt(&Example::new("3 5 8 = 10", ""))?; 6];
    let blocks = model.think(&prompts, &decoding)?;
    for (chain, answer) in
        model.vae().decode(blocks.clone(), 16)?.iter().zip(model.answer_from(&prompts, blocks, &decoding)?)
    {
        println!("{:30} {}", tokenizer.decode(chain), tokenizer.decode(&answer.tokens));
    }
    Ok(())
}
