//! GRAM learns to complete boards of 8 queens, then draws what it finds for one board with a single queen.
//!
//! `cargo run --release --example eight_queens [STEPS]`

use std::collections::BTreeSet;
use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::{Activation, BackboneConfig, NormKind, NormPlacement, Positions};
use tacit_core::{Decoding, Example, Task};
use tacit_data::tasks::QueensConfig;
use tacit_data::{DataConfig, Dataset};
use tacit_gram::GramConfig;
use tacit_train::{Session, TrainConfig};

fn main() -> tacit_core::Result<()> {
    let (task, mut splits) = (Arc::new(QueensConfig::default().init()?), DataConfig::default());
    (splits.validation_examples, splits.test_examples) = (1, 1);
    let data = Arc::new(Dataset::from_task(task.clone(), &splits, 256, 0)?);

    let (mut shape, mut gram, mut train) = (BackboneConfig::default(), GramConfig::default(), TrainConfig::default());
    (shape.layers, shape.width, shape.mlp_width, shape.init_std) = (2, 32, 64, 0.14);
    (shape.norm, shape.norm_placement) = (NormKind::Rms, NormPlacement::Post);
    (shape.activation, shape.positions) = (Activation::Swiglu, Positions::Learned);
    (gram.cells, gram.beta, gram.depth, gram.trajectories) = (64, 3.5, 32, 20);
    (train.learning_rate, train.beta2, train.final_rate) = (5e-3, 0.95, 0.02);
    train.steps = std::env::args().nth(1).and_then(|steps| steps.parse().ok()).unwrap_or(3000);
    let model = gram.init(&shape, data.tokenizer().vocabulary(), 0, &Device::flex().autodiff())?;
    let mut session = Session::new(model, data.clone(), &train, 0)?;
    tacit_ops::on_pool(|| (0..train.steps).try_for_each(|_| session.step().map(drop)))?;

    let problem = format!("{:.<64}", ".Q");
    let prompt = data.tokenizer().prompt(&Example::new(&problem, ""))?;
    let tries = session.model().sample(&[prompt], &Decoding::greedy(64))?.remove(0);
    let answers = tries.iter().map(|one| data.tokenizer().decode(&one.prediction.tokens));
    let found: BTreeSet<_> = answers.filter(|answer| task.verify(&problem, answer)).collect();
    found.iter().filter_map(|answer| task.board(&problem, answer)).for_each(|board| println!("{board}"));
    println!("{} different solutions in {} tries", found.len(), tries.len());
    Ok(())
}
