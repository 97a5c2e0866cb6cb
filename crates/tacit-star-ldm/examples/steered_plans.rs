//! Trains a small planning model on a text file, then writes on by a drawn plan and by a plan of our choice.
//!
//! `cargo run --release --example steered_plans -- FILE`. It downloads MiniLM.

use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::BackboneConfig;
use tacit_core::{Decoding, Method, Prompt, Sequence, TextEncoder};
use tacit_data::{DataConfig, Dataset};
use tacit_hub::{Hub, PretrainedText, Reading};
use tacit_star_ldm::StarLdmConfig;
use tacit_train::{Session, TrainConfig};

fn main() -> tacit_core::Result<()> {
    let (device, mut config, mut train) = (Device::flex(), DataConfig::default(), TrainConfig::default());
    (config.file, config.window, config.cuts) = (std::env::args().nth(1).unwrap_or_default(), 32, 2);
    let name = "sentence-transformers/all-MiniLM-L6-v2";
    let encoder = Arc::new(PretrainedText::open(name, "", Reading::Sentence, &Hub::from_env(), &device)?);
    let data = Arc::new(Dataset::from_files(&config, 128, 0)?.with_text_encoder(encoder.clone())?);

    let (tokenizer, shape) = (data.tokenizer(), BackboneConfig::default());
    let model = StarLdmConfig::default().init(shape.init(tokenizer.vocabulary(), 0, &device)?, 0)?;
    train.steps = 300;
    let mut session = Session::new(model, data.clone(), &train, 0)?;
    tacit_ops::on_pool(|| (0..train.steps).try_for_each(|_| session.step().map(drop)))?;

    let (model, prompts, mut decoding) = (session.model(), [Prompt::new(tokenizer.text("The")?)], Decoding::greedy(24));
    (decoding.temperature, decoding.top_p) = (1.0, 0.9);
    println!("{:#.3?}", model.probe(data.test(), 32)?);
    println!("drawn:  The{}", tokenizer.decode(&model.predict(&prompts, &decoding)?[0].tokens));
    let mut wish = Sequence::new(Vec::new(), Vec::new());
    wish.features = encoder.encode(&["love and death".into()])?.pop();
    println!(
        "wished: The{}",
        tokenizer.decode(&model.follow(&prompts, model.plans_of(&[wish])?, &decoding)?[0].tokens)
    );
    Ok(())
}
