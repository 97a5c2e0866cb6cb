//! Answers a prompt with a run of lookahead that was trained from scratch. It links no trainer.
//!
//! ```sh
//! tacit train --method lookahead --data my.jsonl --out runs/mine
//! cargo run --release --example inference -- runs/mine "A question?"
//! ```

use std::error::Error;
use std::path::Path;

use burn::prelude::*;
use serde::Deserialize;
use tacit_backbone::BackboneConfig;
use tacit_core::{Checkpoint, Decoding, Example, Method, Tokenizer};
use tacit_data::TrainedTokenizer;
use tacit_lookahead::LookaheadConfig;

/// The sections of `recipe.toml` that shape the model.
#[derive(Deserialize)]
struct Recipe {
    model: BackboneConfig,
    lookahead: LookaheadConfig,
}

fn main() -> Result<(), Box<dyn Error>> {
    let [_, run, question] = &std::env::args().collect::<Vec<_>>()[..] else {
        return Err("give a run folder and a prompt".into());
    };
    let run = Path::new(run);
    let recipe: Recipe = toml::from_str(&std::fs::read_to_string(run.join("recipe.toml"))?)?;
    let tokenizer = TrainedTokenizer::load(&run.join("tokenizer.json"))?;

    let blank = recipe.lookahead.init(recipe.model.init(tokenizer.vocabulary(), 0, &Device::flex())?)?;
    let model = Checkpoint::read(&run.join("checkpoints/best.safetensors"))?.load_into(&blank)?;
    let answers = model.predict(&[tokenizer.prompt(&Example::new(question, ""))?], &Decoding::greedy(64))?;
    println!("{}", tokenizer.decode(&answers[0].tokens));
    Ok(())
}
