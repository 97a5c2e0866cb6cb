//! A method of your own, with every command of `tacit`: it learns to answer while some tokens of the prompt are hidden.
//!
//! ```sh
//! cargo run --release --example own_method -- train --method blanks --task maze --set blanks.share=0.2
//! cargo run --release --example own_method -- bench --methods blanks,mutor --task maze --seeds 1
//! ```

use burn::module::Param;
use burn::prelude::*;
use rand::RngExt;
use serde::{Deserialize, Serialize};
use tacit_backbone::{Backbone, Cache};
use tacit_cli::{Cli, MethodConfig};
use tacit_core::{
    Decoding, Input, Losses, Method, Prediction, Prompt, Result, Sequence, Step, Streams, require_within,
};

const BLANK: &str = "blank";

#[derive(Serialize, Deserialize)]
struct BlanksConfig {
    /// The share of the prompt that training hides.
    share: f64,
}

impl Default for BlanksConfig {
    fn default() -> Self {
        Self { share: 0.1 }
    }
}

impl MethodConfig for BlanksConfig {
    const NAME: &'static str = "blanks";
    type Method = Blanks;

    fn init(&self, backbone: Backbone, seed: u64) -> Result<Blanks> {
        require_within!("blanks.share", self.share, 0.0..=1.0);
        Ok(Blanks { blank: backbone.new_embedding(1, Streams::new(seed).named(BLANK)), backbone, share: self.share })
    }
}

#[derive(Module, Debug)]
struct Blanks {
    backbone: Backbone,
    blank: Param<Tensor<2>>,
    #[module(skip)]
    share: f64,
}

impl Method for Blanks {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let mut layouts = self.backbone.layouts(batch)?;
        for (row, layout) in layouts.iter_mut().enumerate() {
            // Draws from the row's own streams make resuming exact, on any number of devices.
            let (mut rng, prompt) = (step.of_row(row, &batch[row]).rng(), layout.prompt_length());
            for slot in &mut layout.slots[..prompt - 1] {
                if step.training && rng.random_bool(self.share) {
                    slot.input = Input::Vector { source: BLANK, row: 0 };
                }
            }
        }
        let pass = self.backbone.pass_over(batch, step.dropout(0))?.with_vectors(BLANK, self.blank.val());
        Ok(self.backbone.losses(&[&self.backbone.forward(&Cache::default(), &layouts, &pass)?]))
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.generate(prompts, decoding)
    }
}

fn main() -> std::process::ExitCode {
    Cli::default().with_method::<BlanksConfig>().run()
}
