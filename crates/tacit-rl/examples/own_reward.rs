//! GRPO on Countdown with a reward of your own: right answers count double if they multiply.
//!
//! `cargo run --release --example own_reward`

use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::BackboneConfig;
use tacit_core::{Result, Task};
use tacit_data::tasks::{Countdown, CountdownConfig};
use tacit_data::{DataConfig, Dataset};
use tacit_rl::{Attempt, GrpoConfig, Reward};
use tacit_train::{Session, TrainConfig};

struct LikesProducts(Arc<Countdown>);

impl Reward for LikesProducts {
    fn score(&self, attempts: &[Attempt<'_>]) -> Result<Vec<f64>> {
        let is_right = |attempt: &Attempt<'_>| f64::from(self.0.verify(&attempt.example.prompt, &attempt.answer));
        Ok(attempts.iter().map(|it| is_right(it) * if it.answer.contains('*') { 2.0 } else { 1.0 }).collect())
    }
}

fn main() -> Result<()> {
    let task = Arc::new(CountdownConfig::default().init()?);
    let data =
        Dataset::from_task(task.clone(), &DataConfig::default(), 64, 0)?.with_reward(Arc::new(LikesProducts(task)));
    let backbone = BackboneConfig::default().init(data.tokenizer().vocabulary(), 0, &Device::flex().autodiff())?;

    let mut train = TrainConfig::default();
    (train.stage_steps, train.stage_rates) = (vec![1500], vec![2e-3]);
    (train.steps, train.learning_rate) = (200, 1e-4);
    let mut session = Session::new(GrpoConfig::default().init(backbone)?, Arc::new(data), &train, 0)?;
    let reports = tacit_ops::on_pool(|| (0..1700).map(|_| session.step()).collect::<Result<Vec<_>>>())?;
    for span in reports[1500..].chunks(50) {
        println!("reward {:.2}", span.iter().map(|report| report.figures["reward"]).sum::<f64>() / 50.0);
    }
    Ok(())
}
