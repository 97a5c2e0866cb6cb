//! Each baseline around one backbone, behind the one trait that a loop of your own needs.
//!
//! `cargo run --release --example baseline_losses`

use burn::prelude::*;
use tacit_backbone::BackboneConfig;
use tacit_baselines::{ChainOfThought, LoopedConfig, MultiTokenConfig, NextToken, PauseConfig};
use tacit_core::{Method, Result, Sequence, Step, Vocabulary};

fn show(name: &str, model: impl Method) -> Result<()> {
    let mut sequence = Sequence::new(vec![4, 5, 1], vec![6, 7, 8, 0]);
    sequence.steps = vec![vec![9], vec![3]];
    let losses = model.loss(&[sequence], &mut Step::training(7, 0))?;
    for term in losses.terms() {
        println!("{name}: {} is {:.3} over {} targets", term.name, losses.value(term.name), term.count);
    }
    Ok(())
}

fn main() -> Result<()> {
    let backbone = BackboneConfig::default().init(Vocabulary::new(10, 0, 1), 7, &Device::flex().autodiff())?;
    show("ntp", NextToken::new(backbone.clone()))?;
    show("pause", PauseConfig::default().init(backbone.clone(), 7)?)?;
    show("mtp", MultiTokenConfig::default().init(backbone.clone(), 7)?)?;
    show("looped", LoopedConfig::default().init(backbone.clone())?)?;
    show("cot", ChainOfThought::new(backbone))
}
