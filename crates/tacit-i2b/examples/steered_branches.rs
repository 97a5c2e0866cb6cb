//! Trains I²B-LPO's three stages on Countdown, and shows how the reward and entropy of its paths move.
//!
//! `cargo run --release --example steered_branches`

use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::BackboneConfig;
use tacit_data::tasks::CountdownConfig;
use tacit_data::{DataConfig, Dataset};
use tacit_i2b::I2bConfig;
use tacit_train::{Session, TrainConfig};

fn main() -> tacit_core::Result<()> {
    let data = Dataset::from_task(Arc::new(CountdownConfig::default().init()?), &DataConfig::default(), 64, 0)?;
    let backbone = BackboneConfig::default().init(data.tokenizer().vocabulary(), 0, &Device::flex().autodiff())?;
    let (mut i2b, mut train) = (I2bConfig::default(), TrainConfig::default());
    (i2b.kept, i2b.cvae_kl_weight) = (16, 0.5);
    (train.stage_steps, train.stage_batch_sizes, train.stage_rates) = (vec![1000, 300], vec![64; 2], vec![2e-3; 2]);
    (train.steps, train.batch_size, train.learning_rate) = (200, 8, 1e-4);

    let mut session = Session::new(i2b.init(backbone, 0)?, Arc::new(data), &train, 0)?;
    let reports = tacit_ops::on_pool(|| (0..1500).map(|_| session.step()).collect::<Result<Vec<_>, _>>())?;
    for span in reports[1300..].chunks(50) {
        let mean = |name: &str| span.iter().map(|report| report.figures[name]).sum::<f64>() / 50.0;
        println!("reward {:.2}, entropy {:.3}", mean("reward"), mean("entropy"));
    }
    Ok(())
}
