use std::ops::Range;

use burn::prelude::*;
use rand::RngExt;
use tacit_backbone::{Cache, Joinable, Output, Pass, Read, Stepper};
use tacit_core::{Decoding, Prompt, Result, Slot, Streams, Token};
use tacit_ops::gather_rows;

use crate::method::Context;
use crate::{LATENT, Lookahead, Placement};

/// Generation with thoughts, a token at a time. It gives the logits that training computes for thoughts in the same
/// positions, unless several tokens are read from one thought.
pub struct Thinker<'a> {
    model: &'a Lookahead,
    /// The tokens and the finished thoughts.
    cache: Cache,
    /// The tokens alone, which thoughts are rolled out from. Dropped once no thought is left.
    tokens_alone: Option<Cache>,
    rows: Vec<Row>,
    /// The final hidden states of the latents that tokens are read from.
    conclusions: Vec<Tensor<2>>,
    /// The state that each row's next token is read from.
    hidden: Tensor<2>,
}

#[derive(Clone)]
struct Row {
    last: Slot,
    /// The indices of the tokens that a thought has followed.
    anchors: Vec<usize>,
    /// The rows of `conclusions` that the next tokens come from.
    unread: Range<usize>,
    triggers: Streams,
}

impl<'a> Thinker<'a> {
    /// Runs the prompts through the model and computes the first thought.
    pub fn new(model: &'a Lookahead, prompts: &[Prompt], decoding: &Decoding) -> Result<Self> {
        Self::starting_from(model, prompts, None, decoding)
    }

    /// The same with the first thoughts' latents `given`.
    pub fn starting_from(
        model: &'a Lookahead,
        prompts: &[Prompt],
        given: Option<Tensor<2>>,
        decoding: &Decoding,
    ) -> Result<Self> {
        let backbone = &model.backbone;
        let config = &model.config;
        let layouts = backbone.prompt_layouts(prompts)?;
        let mut cache =
            backbone.generation_cache(decoding.max_tokens.saturating_add(config.latents * config.thoughts))?;
        let output = read_last(model, &mut cache, &layouts, backbone.pass_over(prompts, None)?)?;
        let row = |(layout, prompt): (&tacit_core::Layout, &Prompt)| Row {
            last: layout.slots[layout.prompt_length() - 1],
            anchors: Vec::new(),
            unread: 0..0,
            triggers: triggers(prompt, decoding),
        };
        let rows = layouts.iter().zip(prompts).map(row).collect();
        let tokens_alone = Some(cache.clone());
        let hidden = output.hidden.clone();
        let mut thinker = Self { model, cache, tokens_alone, rows, conclusions: Vec::new(), hidden };
        thinker.think(output.hidden, given)?;
        thinker.read_conclusions();
        Ok(thinker)
    }

    /// For each unfinished row, the indices of the tokens that a thought has followed.
    #[cfg(test)]
    pub fn anchors(&self) -> Vec<Vec<usize>> {
        self.rows.iter().map(|row| row.anchors.clone()).collect()
    }

    fn is_due(&self, row: &Row) -> bool {
        let config = &self.model.config;
        row.anchors.len() < config.thoughts
            && row.unread.is_empty()
            && (row.anchors.is_empty() || config.is_triggered(row.triggers, row.last.position))
    }

    /// Computes a thought in each row where one is due. `first` `[rows, width]` would be its first latent.
    fn think(&mut self, first: Tensor<2>, given: Option<Tensor<2>>) -> Result<()> {
        let model = self.model;
        let config = &self.model.config;
        let anchors: Vec<Vec<Slot>> =
            self.rows.iter().map(|row| self.is_due(row).then_some(row.last).into_iter().collect()).collect();
        let due: Vec<usize> = (0..anchors.len()).filter(|&row| !anchors[row].is_empty()).collect();
        let (Some(cache), false) = (&self.tokens_alone, due.is_empty()) else { return Ok(()) };
        let context = Context { cache, uncached: None, pass: Pass::default() };
        let table = given.map_or_else(|| model.roll_out(gather_rows(first, &due), &anchors, &context), Ok)?;

        let is_decoded = |row: usize, latent: &Slot| {
            let distance = config.distance(latent.position - anchors[row][0].position);
            distance.is_some_and(|distance| distance <= config.decoded_tokens)
        };
        let pass = Pass::default().with_vectors(LATENT, table).reading(Read::Where(&is_decoded));
        let output = model.backbone.forward(&self.cache, &config.latent_slots(&anchors, config.latents), &pass)?;
        let known: usize = self.conclusions.iter().map(|states| states.dims()[0]).sum();
        for (rank, &row) in due.iter().enumerate() {
            let row = &mut self.rows[row];
            let start = known + rank * config.decoded_tokens;
            row.anchors.push(row.last.position);
            row.unread = start..start + config.decoded_tokens;
        }
        self.drop_tokens_alone_if_done();
        self.cache.append(&output);
        self.conclusions.push(output.hidden);
        Ok(())
    }

    fn drop_tokens_alone_if_done(&mut self) {
        self.tokens_alone.take_if(|_| self.rows.iter().all(|row| row.anchors.len() == self.model.config.thoughts));
    }

    /// Where a row has an unread latent, its next token comes from that and not from its last token.
    fn read_conclusions(&mut self) {
        if self.rows.iter().all(|row| row.unread.is_empty()) {
            return self.conclusions.clear();
        }
        let count = self.rows.len();
        let source = |(index, row): (usize, &mut Row)| row.unread.next().map_or(index, |latent| count + latent);
        let sources: Vec<_> = self.rows.iter_mut().enumerate().map(source).collect();
        let states = [&self.hidden].into_iter().chain(&self.conclusions).cloned().collect();
        self.hidden = gather_rows(Tensor::cat(states, 0), &sources);
    }
}

pub(crate) fn triggers(prompt: &Prompt, decoding: &Decoding) -> Streams {
    prompt.streams(Streams::new(decoding.seed).named("triggers"))
}

impl crate::LookaheadConfig {
    /// Whether a thought after the first follows the token at `position`.
    pub(crate) fn is_triggered(&self, triggers: Streams, position: usize) -> bool {
        self.placement == Placement::Sequential
            || triggers.at(position as u64).rng().random_bool(self.trigger_probability)
    }
}

fn read_last(model: &Lookahead, cache: &mut Cache, rows: &[impl AsRef<[Slot]>], pass: Pass<'_>) -> Result<Output> {
    let output = model.backbone.forward(cache, rows, &pass.reading(Read::Last))?;
    cache.append(&output);
    Ok(output)
}

impl Stepper for Thinker<'_> {
    fn logits(&self) -> Tensor<2> {
        self.model.backbone.logits(self.hidden.clone())
    }

    fn advance(&mut self, kept: &[usize], tokens: &[Token]) -> Result<()> {
        let follow = |(&row, &token): (&usize, _)| Row {
            last: self.rows[row].last.followed_by(token),
            ..self.rows[row].clone()
        };
        self.rows = kept.iter().zip(tokens).map(follow).collect();
        let slots: Vec<_> = self.rows.iter().map(|row| [row.last]).collect();
        self.cache.select_rows(kept);
        self.hidden = read_last(self.model, &mut self.cache, &slots, Pass::default())?.hidden;
        self.drop_tokens_alone_if_done();
        if let Some(cache) = &mut self.tokens_alone {
            cache.select_rows(kept);
            let first = read_last(self.model, cache, &slots, Pass::default())?.hidden;
            self.think(first, None)?;
        }
        self.read_conclusions();
        Ok(())
    }
}

impl Joinable for Thinker<'_> {
    fn join(&mut self, mut other: Self) {
        if self.tokens_alone.is_some() || other.tokens_alone.is_some() {
            // Rows that have had their last thought never read this cache.
            let theirs = other.tokens_alone.take().unwrap_or_else(|| other.cache.emptied());
            self.tokens_alone.get_or_insert_with(|| self.cache.emptied()).join(&theirs);
        }
        self.cache.join(&other.cache);
        // Only unread states are kept, as a batch that is joined again and again would otherwise gather them for ever.
        let mut kept = Vec::new();
        let mut count = 0;
        for side in [&mut *self, &mut other] {
            let unread: Vec<_> = side.rows.iter().flat_map(|row| row.unread.clone()).collect();
            kept.extend((!unread.is_empty()).then(|| gather_rows(Tensor::cat(side.conclusions.clone(), 0), &unread)));
            for row in &mut side.rows {
                row.unread = count..count + row.unread.len();
                count = row.unread.end;
            }
        }
        self.conclusions = kept;
        self.rows.extend(other.rows);
        self.hidden = Tensor::cat(vec![self.hidden.clone(), other.hidden], 0);
    }
}
