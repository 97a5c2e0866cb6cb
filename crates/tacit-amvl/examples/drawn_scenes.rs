//! AMVL on questions about drawn scenes, and how much of the answer leaks through its posterior.
//!
//! `cargo run --release --example drawn_scenes [STEPS]`

use std::sync::Arc;

use burn::prelude::*;
use tacit_amvl::AmvlConfig;
use tacit_backbone::BackboneConfig;
use tacit_core::{Data, ImageEncoder, Tokenizer};
use tacit_data::tasks::ScenesConfig;
use tacit_data::{DataConfig, Dataset, Patches, Splits, TrainedTokenizer};
use tacit_train::{Session, TrainConfig, evaluate};

fn main() -> tacit_core::Result<()> {
    let (task, config) = (Arc::new(ScenesConfig::default().init()?), DataConfig::default());
    let (tokenizer, patches) = (Arc::new(TrainedTokenizer::for_task(&*task)?), Arc::new(Patches::new(24, 8)?));
    let backbone = BackboneConfig::default().init(tokenizer.vocabulary(), 0, &Device::flex().autodiff())?;
    let backbone = backbone.with_images(patches.shape(), 0)?;
    let splits = Splits::from_task(&*task, &config)?;
    let data = Arc::new(Dataset::new(&splits, Some(task), tokenizer, Some(patches), &config, 64, 0)?);

    let (mut amvl, mut train) = (AmvlConfig::default(), TrainConfig::default());
    (amvl.slots, amvl.channels) = (4, 16);
    train.steps = std::env::args().nth(1).and_then(|steps| steps.parse().ok()).unwrap_or(2000);
    let mut session = Session::new(amvl.init(backbone, 0)?, data.clone(), &train, 0)?;
    // The warm-up, then the latents.
    tacit_ops::on_pool(|| (0..2 * train.steps).try_for_each(|_| session.step().map(drop)))?;

    let evaluation = evaluate(&session.model(), &*data, data.test(), data.decoding().as_ref(), 64)?;
    println!("accuracy on the prior: {:?}\n{:#.3?}", evaluation.accuracy, evaluation.figures);
    Ok(())
}
