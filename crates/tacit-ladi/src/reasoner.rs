//! Section 2.2: one backbone both denoises a block and answers from it.
//!
//! ```text
//! denoise   question  <BOT>  z₁ … z_B at time t                  the block is bidirectional
//! answer    question  <BOT>  z₁ … z_B at time 0  <EOT>  answer
//! ```

use burn::module::Param;
use burn::prelude::*;
use tacit_backbone::{Backbone, Cache, Linear, Pass, Precision, Read};
use tacit_core::{Input, Prompt, Result, Slot, Streams, require};
use tacit_diffusion::TimeEmbedding;
use tacit_rl::Stems;

use crate::LadiConfig;

/// `<BOT>`, then `<EOT>`.
const MARKER: &str = "marker";
const BLOCK: &str = "block";

/// The projections into the backbone and out of it.
#[derive(Module, Debug)]
pub struct Bridge {
    markers: Param<Tensor<2>>,
    places: Param<Tensor<2>>,
    input: Linear,
    answer_input: Option<Linear>,
    pub time: TimeEmbedding,
    velocity: Linear,
    #[module(skip)]
    shape: [usize; 2],
}

impl Bridge {
    pub fn new(backbone: &Backbone, config: &LadiConfig, streams: Streams) -> Self {
        let width = backbone.config().width;
        let std = backbone.config().init_std;
        let device = backbone.device();
        let layer = |name, dims: [usize; 2], gain: f64| {
            Linear::new(dims, true, gain / (dims[1] as f64).sqrt(), streams.named(name), &device)
        };
        Self {
            markers: backbone.new_embedding(2, streams.named(MARKER)),
            places: backbone.new_embedding(config.slots, streams.named("places")),
            input: layer("input", [width, config.channels], std),
            answer_input: config.separate_inputs.then(|| layer("answer_input", [width, config.channels], std)),
            time: TimeEmbedding::new(width, std, streams.named("time"), &device),
            // A pretrained model's final hidden states can be large.
            velocity: layer("velocity", [config.channels, width], 0.02),
            shape: [config.slots, config.channels],
        }
    }

    /// Reads each prompt and its `<BOT>`.
    pub fn ask<'a>(
        &'a self,
        backbone: &'a Backbone,
        prompts: &[Prompt],
        dropout: Option<Streams>,
    ) -> Result<Questions<'a>> {
        let mut layouts = backbone.prompt_layouts(prompts)?;
        layouts.iter_mut().for_each(|layout| layout.insert_before_answer([Input::Vector { source: MARKER, row: 0 }]));
        let pass = backbone.pass_over(prompts, dropout)?.with_vectors(MARKER, self.markers.val());
        let mut cache = Cache::default();
        cache.append(&backbone.forward(&cache, &layouts, &pass.reading(Read::Where(&|_, _| false)))?);
        let starts = layouts.iter().map(|layout| layout.slots[layout.lead()]).collect();
        Ok(Questions { backbone, bridge: self, prompts: prompts.to_vec(), starts, cache })
    }
}

/// Questions whose keys and values every denoising step and answer shares.
pub struct Questions<'a> {
    backbone: &'a Backbone,
    bridge: &'a Bridge,
    prompts: Vec<Prompt>,
    /// Each one's `<BOT>`.
    starts: Vec<Slot>,
    cache: Cache,
}

impl<'a> Questions<'a> {
    /// The given ones, in that order. One may be named more than once.
    pub fn select(&self, rows: impl IntoIterator<Item = usize>) -> Self {
        let rows: Vec<_> = rows.into_iter().collect();
        let mut cache = self.cache.clone();
        cache.select_rows(&rows);
        let (prompts, starts) = rows.iter().map(|&row| (self.prompts[row].clone(), self.starts[row])).unzip();
        Self { prompts, starts, cache, ..*self }
    }

    /// Each of them repeated `times` times consecutively.
    pub fn repeated(&self, times: usize) -> Self {
        self.select((0..self.starts.len() * times).map(|row| row / times))
    }

    /// The slots of one block `[slots * channels]` behind each question, and their forward-pass settings.
    fn place(&self, layer: &Linear, blocks: Tensor<2>, times: &[f64]) -> Result<(Vec<Vec<Slot>>, Pass<'static>)> {
        let bridge = self.bridge;
        let [slots, channels] = self.bridge.shape;
        let count = self.starts.len();
        let expected = [count, slots * channels];
        require!(blocks.dims() == expected, "the blocks are {:?}; give {expected:?}", blocks.dims());
        let row = |(index, start): (usize, &Slot)| {
            let sight = start.sight.after(start.sight.after + 1);
            let input = |slot| Input::Vector { source: BLOCK, row: index * slots + slot };
            (0..slots).map(|slot| Slot::new(input(slot), start.position + 1 + slot, sight)).collect()
        };
        let time = bridge.time.forward(times, &self.backbone.device()).unsqueeze_dim::<3>(1); // [count or 1, 1, width]
        let vectors = layer.forward(blocks.reshape([count, slots, channels]), None, Precision::F32);
        let vectors = (vectors + bridge.places.val().unsqueeze() + time).flatten(0, 1); // [count * slots, width]
        Ok((self.starts.iter().enumerate().map(row).collect(), Pass::default().with_vectors(BLOCK, vectors)))
    }

    /// `v(z_t, Q, t)`, in the blocks' shape. `times` has one for each question, or one for all.
    pub fn velocity(&self, blocks: Tensor<2>, times: &[f64], dropout: Option<Streams>) -> Result<Tensor<2>> {
        let dims = blocks.dims();
        let (rows, pass) = self.place(&self.bridge.input, blocks, times)?;
        let hidden = self.backbone.forward(&self.cache, &rows, &pass.with_dropout(dropout).reading(Read::All))?.hidden;
        Ok(self.bridge.velocity.forward(hidden, None, Precision::F32).reshape(dims))
    }

    /// Each question with its finished block, ready to be answered.
    pub fn concluded(&self, blocks: Tensor<2>, dropout: Option<Streams>) -> Result<Stems<'a>> {
        let layer = self.bridge.answer_input.as_ref().unwrap_or(&self.bridge.input);
        let (mut rows, pass) = self.place(layer, blocks, &[0.0])?;
        for row in &mut rows {
            let last = row[row.len() - 1];
            let end = Input::Vector { source: MARKER, row: 1 };
            row.push(Slot::new(end, last.position + 1, last.sight.after(last.sight.after + 1)));
        }
        let pass = pass.with_vectors(MARKER, self.bridge.markers.val()).with_dropout(dropout);
        Stems::after(self.backbone, self.prompts.clone(), self.cache.clone(), &rows, pass)
    }
}
