//! A method of your own, with every command of `tacit`: it learns to answer while some tokens of the prompt are hidden.
//!
//! ```sh
//! cargo run --release --example own_method -- train --method blanks --task maze --set blanks.share=0.2
//! cargo run --release --example own_method -- bench --methods blanks,blanks+mutor --task maze --seeds 1
//! ```

use burn::module::Param;
use burn::prelude::*;
use rand::RngExt;
use serde::{Deserialize, Serialize};
use tacit::{Combining, Exporting};
use tacit_backbone::{Backbone, Guests, Host};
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

    /// Allows `blanks+mutor` and `blanks+grpo`. It takes the trait `Host`, below.
    fn combining() -> Combining {
        Combining::main::<Self>()
    }

    /// Allows `export`, since the blank is used in training alone.
    fn exporting() -> Exporting {
        Exporting::Backbone
    }
}

#[derive(Module, Debug)]
struct Blanks {
    backbone: Backbone,
    blank: Param<Tensor<2>>,
    #[module(skip)]
    share: f64,
}

impl Host for Blanks {
    fn backbone(&self) -> &Backbone {
        &self.backbone
    }

    fn loss_with(&self, add_ons: &Guests<'_>, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.backbone.loss_among(add_ons, batch, step, |layouts, pass| {
            pass.vectors.push((BLANK, self.blank.val()));
            for (row, layout) in layouts.iter_mut().enumerate() {
                // Each row has a random stream of its own, so that resuming is exact on any number of devices.
                let mut rng = step.of_row(row, &batch[row]).rng();
                let separator = batch[row].prompt.length() - 1;
                for slot in &mut layout.slots[..separator] {
                    if step.training && rng.random_bool(self.share) {
                        slot.input = Input::Vector { source: BLANK, row: 0 };
                    }
                }
            }
        })
    }
}

impl Method for Blanks {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.loss_with(&Guests::default(), batch, step)
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.generate(prompts, decoding)
    }
}

fn main() -> std::process::ExitCode {
    Cli::default().with_method::<BlanksConfig>().run()
}
