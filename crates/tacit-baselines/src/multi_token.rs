use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_backbone::{Backbone, Cache, Linear, Pass};
use tacit_core::{
    Decoding, Losses, Method, Prediction, Prompt, Result, RunningBatch, Sequence, Step, Streams, require_within,
};
use tacit_ops::gelu;

/// The name of the extra heads' loss.
pub const FUTURE: &str = "future";

/// The settings of [`MultiToken`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MultiTokenConfig {
    /// Tokens predicted from each state, the next one included: 2 to 128. Default 4.
    pub horizon: usize,
    /// The weight of the extra heads' mean loss, beside 1 for the next token's. Default 1.
    pub weight: f64,
}

impl Default for MultiTokenConfig {
    fn default() -> Self {
        Self { horizon: 4, weight: 1.0 }
    }
}

impl MultiTokenConfig {
    /// Gives `backbone` its extra heads, whose weights follow from `seed`.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<MultiToken> {
        require_within!("mtp.horizon", self.horizon, 2..=128);
        require_within!("mtp.weight", self.weight, 0.0..=1000.0);
        let config = backbone.config();
        let streams = Streams::new(seed).named("future heads");
        let layer =
            |index| Linear::new([config.width; 2], true, config.init_std, streams.at(index), &backbone.device());
        let heads =
            (1..self.horizon as u64).map(|head| Head { up: layer(2 * head), down: layer(2 * head + 1) }).collect();
        Ok(MultiToken { backbone, heads, weight: self.weight })
    }
}

/// Extra heads that predict later tokens in training, after "Better & Faster Large Language Models
/// via Multi-token Prediction". A head here is a residual MLP before the shared unembedding.
#[derive(Module, Debug)]
pub struct MultiToken {
    backbone: Backbone,
    heads: Vec<Head>,
    #[module(skip)]
    weight: f64,
}

#[derive(Module, Debug)]
struct Head {
    up: Linear,
    down: Linear,
}

impl Method for MultiToken {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let layouts = self.backbone.layouts(batch)?;
        let precision = self.backbone.precision();
        let output =
            self.backbone.forward(&Cache::default(), &layouts, &self.backbone.pass_over(batch, step.dropout(0))?)?;
        let hidden = output.hidden;
        let mut targets = output.targets; // [anchors, width]
        let mut states = vec![hidden.clone()];
        for (head, offset) in self.heads.iter().zip(2..) {
            let inner = gelu(head.up.forward(hidden.clone(), None, precision));
            states.push(head.down.forward(inner, Some(hidden.clone()), precision));
            for layout in &layouts {
                let target =
                    |anchor: usize| layout.slots[anchor].predicting(layout.token(anchor + offset), FUTURE).target;
                targets.extend(layout.anchors().map(target));
            }
        }
        Ok(self.backbone.losses_of(Tensor::cat(states, 0), &targets).weighted(FUTURE, self.weight))
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.generate(prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.plain_batch(Pass::default())
    }
}
