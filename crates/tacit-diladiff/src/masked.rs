//! Equations 1 and 2: the masked diffusion model. It has no time input, since the number of masks implies the time.

use burn::module::Param;
use burn::prelude::*;
use rand::RngExt;
use rand::seq::index::sample;
use tacit_backbone::{Backbone, Cache, Hooks, Pass, Read};
use tacit_core::{
    Budget, Decoding, Input, Losses, Method, Prediction, Prompt, Result, Sequence, Sight, Slot, Step, Streams, Token,
    View, require, require_within,
};

use crate::MdlmConfig;

const MOST_STEPS: usize = 1 << 20;

/// The name of the mean cross-entropy of masked tokens.
pub const MASKED: &str = "masked";
/// The name of the bound on the negative log-likelihood, per token.
pub const BOUND: &str = "bound";

/// A masked diffusion language model. Make one with [`MdlmConfig::init`].
#[derive(Module, Debug)]
pub struct Mdlm {
    pub(crate) backbone: Backbone,
    pub(crate) mask: Param<Tensor<2>>,
    #[module(skip)]
    pub(crate) config: MdlmConfig,
}

impl MdlmConfig {
    /// Makes `backbone` bidirectional, and gives it a mask token. On a fully masked input, only learned position
    /// embeddings tell the positions apart well.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<Mdlm> {
        require_within!("length", self.length, 1..=backbone.config().context);
        require_within!("decode_steps", self.decode_steps, 1..=MOST_STEPS);
        let mask = backbone.new_embedding(1, Streams::new(seed).named("mask"));
        Ok(Mdlm { backbone, mask, config: self.clone() })
    }
}

/// A prompt and its text, as the model sees them. `None` is a mask.
pub(crate) type Canvas = Vec<Option<Token>>;

impl Mdlm {
    /// The transformer.
    pub fn backbone(&self) -> &Backbone {
        &self.backbone
    }

    /// The prompt, and masks in all of the text's other positions.
    pub(crate) fn blank(&self, prompt: &Prompt) -> Result<Canvas> {
        let &MdlmConfig { length, running_text, .. } = &self.config;
        let given = prompt.tokens.len();
        let places = length + if running_text { 0 } else { given };
        let context = self.backbone.config().context;
        require!(prompt.image.is_none(), "masked diffusion reads no images; use another method");
        require!(given < places, "the prompt has {given} tokens and a whole text {length}; shorten it");
        require!(
            places <= context,
            "a prompt and its text take {places} positions, and the context has {context}; raise model.context"
        );
        Ok(prompt.tokens.iter().copied().map(Some).chain(std::iter::repeat(None)).take(places).collect())
    }

    /// The prompt and the answer, padded with end tokens.
    pub(crate) fn filled(&self, sequence: &Sequence) -> Result<Canvas> {
        let mut canvas = self.blank(&sequence.prompt)?;
        let given = sequence.prompt.tokens.len();
        let end = self.backbone.vocabulary().end;
        let count = sequence.answer.len();
        let room = canvas.len() - given;
        require!(
            count <= room,
            "a text has {count} tokens, and the model writes {room}; train one with a greater length"
        );
        let tokens = sequence.answer.iter().copied().chain(std::iter::repeat(end));
        canvas[given..].iter_mut().zip(tokens).for_each(|(place, token)| *place = Some(token));
        Ok(canvas)
    }

    /// The final hidden states `[wanted, width]` of the positions that are `wanted`, row after row.
    pub(crate) fn states(
        &self,
        canvases: &[Canvas],
        wanted: impl Fn(usize, usize) -> bool,
        hooks: Option<&dyn Hooks>,
        dropout: Option<Streams>,
    ) -> Result<Tensor<2>> {
        let slot = |(position, token): (usize, &Option<Token>)| {
            Slot::new(
                token.map_or(Input::Vector { source: MASKED, row: 0 }, Input::Token),
                position,
                Sight::of_token(0),
            )
        };
        let rows: Vec<Vec<_>> = canvases.iter().map(|canvas| canvas.iter().enumerate().map(slot).collect()).collect();
        let is_read = |row, slot: &Slot| wanted(row, slot.position);
        let mut pass = Pass::new(dropout).with_vectors(MASKED, self.mask.val()).reading(Read::Where(&is_read));
        // The bridge counts positions from the end of a row.
        pass.hooks = hooks;
        pass.bucketed = hooks.is_none();
        Ok(self.backbone.forward(&Cache::default(), &rows, &pass)?.hidden)
    }

    /// Both losses. Drawing the number of masks uniformly, and weighing by its inverse, is the 1 / t bound with t
    /// integrated out, and has no unbounded weight.
    pub(crate) fn losses(&self, batch: &[Sequence], step: &Step<'_>, hooks: Option<&dyn Hooks>) -> Result<Losses> {
        let mut canvases = Vec::new();
        let mut targets = Vec::new();
        let mut weights = Vec::new();
        let length = self.config.length;
        for (row, sequence) in batch.iter().enumerate() {
            let mut canvas = self.filled(sequence)?;
            let mut rng = step.of_row(row, sequence).named(MASKED).rng();
            let count = rng.random_range(1..=length);
            let first = canvas.len() - length;
            let mut places = sample(&mut rng, length, count).into_vec();
            places.sort_unstable();
            targets.extend(places.into_iter().filter_map(|place| canvas[first + place].take()));
            weights.resize(targets.len(), 1.0 / (count * batch.len()) as f32);
            canvases.push(canvas);
        }
        let states = self.states(&canvases, |row, place| canvases[row][place].is_none(), hooks, step.dropout(0))?;
        let each = self.backbone.log_probabilities(states, &targets).neg();
        let bound = (each.clone() * Tensor::<1>::from_data(&weights[..], &each.device().without_autodiff())).sum();
        let losses = Losses::default().with(MASKED, each.mean(), targets.len()).with(BOUND, bound, batch.len());
        Ok(losses.weighted(if self.config.bound_weight { MASKED } else { BOUND }, 0.0))
    }
}

impl Method for Mdlm {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.losses(batch, step, None)
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.write(prompts, decoding, None)
    }

    fn budgets(&self) -> Vec<Budget> {
        vec![Budget::new(Budget::EVALUATIONS, self.config.decode_steps, 1..=MOST_STEPS)]
    }

    fn with_budget(mut self, _: &str, amount: usize) -> Self {
        self.config.decode_steps = amount;
        self
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        Ok(vec![self.trajectory(&sequence.prompt, decoding, None)?])
    }
}
