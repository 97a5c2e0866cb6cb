//! Low-rank adapters, from "LoRA: Low-Rank Adaptation of Large Language Models".

use burn::prelude::*;
use serde::{Deserialize, Serialize};
use tacit_core::{Result, Streams, require, require_within};

use crate::{Backbone, Projection};

/// Which projections get adapters, and how large.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct LoraConfig {
    /// The adapters' rank, up to 1024. Default 0: no adapters, and every weight is trained.
    pub rank: usize,
    /// An adapter is scaled by `alpha / rank`. Default 16.
    pub alpha: f64,
    /// Default: all of them.
    pub targets: Vec<Projection>,
}

impl Default for LoraConfig {
    fn default() -> Self {
        use Projection::*;
        Self { rank: 0, alpha: 16.0, targets: vec![Query, Key, Value, Output, Gate, Up, Down] }
    }
}

impl LoraConfig {
    /// Refuses values that are out of range.
    pub fn check(&self) -> Result<()> {
        require_within!("lora.rank", self.rank, 0..=1024);
        require_within!("lora.alpha", self.alpha, 1e-6..=1e6);
        Ok(())
    }

    /// `alpha / rank`.
    pub fn scale(&self) -> f64 {
        self.alpha / self.rank as f64
    }
}

impl Backbone {
    /// The same model with its weights frozen for good, and adapters that learn in their place.
    pub fn with_lora(self, config: &LoraConfig, seed: u64) -> Result<Self> {
        config.check()?;
        if config.rank == 0 {
            return Ok(self);
        }
        self.require_built_in("LoRA")?;
        let mut backbone = self.no_grad();
        let streams = Streams::new(seed).named("lora");
        let mut count = 0;
        for (_, layer) in backbone
            .blocks
            .iter_mut()
            .flat_map(|block| block.projections())
            .filter(|(kind, _)| config.targets.contains(kind))
        {
            layer.adapt(config.rank, config.scale(), streams.at(count));
            count += 1;
        }
        require!(
            count > 0,
            "lora.targets names no projection of this model; use some of query, key, value, output, up and down"
        );
        Ok(backbone)
    }

    /// The same model for inference, with each adapter added into its weight, and every weight in f32.
    pub fn merged(self) -> Self {
        let mut backbone = self.valid();
        backbone.blocks.iter_mut().flat_map(|block| block.projections()).for_each(|(_, layer)| layer.merge());
        backbone.widen_embeddings();
        backbone
    }
}
