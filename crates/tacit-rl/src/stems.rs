//! Samples and scores many continuations of a few shared prefixes, each of which is computed once.

use std::collections::HashMap;
use std::sync::Arc;

use burn::prelude::*;
use tacit_backbone::{Backbone, Cache, Continuation, Hooks, Pass, Read, Stepper};
use tacit_core::{Decoding, NEXT_TOKEN, Prediction, Prompt, Result, Slot, Token, require};
use tacit_ops::{bucket, gather_rows};

use crate::{Rollout, Scores};

/// With `activation_checkpointing`, more tokens than this are scored in several passes, of which one is held at a time.
#[doc(hidden)]
pub const TOKENS_IN_A_PASS: usize = 8192;

/// How many rollouts of up to `tokens` are sampled at once. A token's cache takes far less than its activations.
#[doc(hidden)]
pub fn sampled_together(tokens: usize, tokens_in_a_pass: usize) -> usize {
    (tokens_in_a_pass.saturating_mul(8) / tokens.max(1)).max(1)
}

/// Makes a [`Steering`] from copies of its tensors.
#[doc(hidden)]
pub type Rebuild = Arc<dyn Fn(&[Tensor<2>]) -> Box<dyn Steering> + Send + Sync>;

/// A method's per-rollout change to the forward pass, such as injecting a latent. It does not affect the prefixes.
pub trait Steering {
    /// The hooks for a forward pass whose rows are these rollouts.
    fn hooks(&self, rollouts: &[usize]) -> Box<dyn Hooks>;

    /// What is added to the final hidden state of each of these rollouts: `[rollouts, width]`.
    fn final_shift(&self, _rollouts: &[usize]) -> Option<Tensor<2>> {
        None
    }

    /// The tensors behind its hooks, and the way to make it again. Without them its rollouts are scored in one pass.
    #[doc(hidden)]
    fn taken_apart(&self) -> Option<(Vec<Tensor<2>>, Rebuild)> {
        None
    }
}

/// Shared prefixes, whose cached keys and values all their continuations use. Gradients flow through them.
#[doc(alias("shared prefixes", "prefix cache"))]
pub struct Stems<'a> {
    backbone: &'a Backbone,
    /// All the tokens so far, which seed the sampling and count against the context.
    prompts: Vec<Prompt>,
    cache: Cache,
    /// The slots that are not cached. The last predicts a continuation's first token, and so is steered too.
    leads: Vec<Vec<Slot>>,
    pass: Pass<'static>,
    tokens_in_a_pass: usize,
}

impl<'a> Stems<'a> {
    /// One prefix for each prompt.
    pub fn new(backbone: &'a Backbone, prompts: &[Prompt]) -> Result<Self> {
        Self::within(backbone, prompts, &vec![&[][..]; prompts.len()])
    }

    /// One prefix for each prompt followed by the start of an answer.
    pub fn within(backbone: &'a Backbone, prompts: &[Prompt], starts: &[&[Token]]) -> Result<Self> {
        let mut layouts = backbone.prompt_layouts(prompts)?;
        let mut longer = prompts.to_vec();
        for ((layout, prompt), start) in layouts.iter_mut().zip(&mut longer).zip(starts) {
            extend(&mut layout.slots, start);
            prompt.tokens.extend(*start);
        }
        Self::after(backbone, longer, Cache::default(), &layouts, backbone.pass_over(prompts, None)?)
    }

    /// One prefix for each row of slots that follows `cache`. `pass` holds their input tables.
    pub fn after(
        backbone: &'a Backbone,
        prompts: Vec<Prompt>,
        mut cache: Cache,
        rows: &[impl AsRef<[Slot]>],
        pass: Pass<'static>,
    ) -> Result<Self> {
        require!(
            rows.len() == prompts.len() && rows.iter().all(|row| !row.as_ref().is_empty()),
            "each of the {} prompts needs a row with a slot",
            prompts.len()
        );
        // A slot that attends to the last one cannot be computed before it.
        let split = |row: &[Slot]| row.iter().partition(|slot| slot.sight.sees(&row[row.len() - 1].sight));
        let (leads, shared): (Vec<Vec<Slot>>, Vec<Vec<Slot>>) = rows.iter().map(AsRef::as_ref).map(split).unzip();
        if shared.iter().any(|row| !row.is_empty()) {
            cache.append(&backbone.forward(&cache, &shared, &pass.clone().reading(Read::Where(&|_, _| false)))?);
        }
        let tokens_in_a_pass = if backbone.config().activation_checkpointing { TOKENS_IN_A_PASS } else { usize::MAX };
        Ok(Self { backbone, prompts, cache, leads, pass, tokens_in_a_pass })
    }

    /// The same, with about this many tokens in a pass.
    #[doc(hidden)]
    pub fn in_passes_of(self, tokens_in_a_pass: usize) -> Self {
        Self { tokens_in_a_pass, ..self }
    }

    /// Samples `each` rollouts from every prefix, grouped by prefix. The backbone must be `valid()`.
    pub fn sample(&self, each: usize, steering: Option<&dyn Steering>, decoding: &Decoding) -> Result<Vec<Rollout>> {
        require!(decoding.temperature > 0.0, "rollouts are sampled; give a temperature above 0");
        let stems: Vec<_> = (0..self.leads.len() * each).map(|index| index / each).collect();
        // Numbered together, so that a rollout's draws do not depend on its pass.
        let prompts = Prompt::numbered(&stems.iter().map(|&stem| self.prompts[stem].clone()).collect::<Vec<_>>());
        let together = sampled_together(decoding.max_tokens, self.tokens_in_a_pass);
        let mut choices = Vec::new();
        for (own, prompts) in stems.chunks(together).zip(prompts.chunks(together)) {
            let writer = self.writer(own, choices.len(), steering)?;
            choices.extend(self.backbone.choices(writer, prompts, decoding, Some(decoding.temperature))?);
        }
        Ok(stems.iter().zip(&choices).map(|(&stem, choices)| Rollout::sampled(stem, choices)).collect())
    }

    /// Generates one answer from each prefix.
    pub fn answer(&self, decoding: &Decoding) -> Result<Vec<Prediction>> {
        let writer = self.writer(&(0..self.leads.len()).collect::<Vec<_>>(), 0, None)?;
        self.backbone.decode(writer, &self.prompts, decoding)
    }

    /// The state that [`Self::answer`] writes its first tokens from.
    pub fn into_continuation(self) -> Result<Continuation<'a>> {
        self.backbone.generation_cache(0)?;
        Continuation::after(self.backbone, self.cache, &self.leads, self.pass)
    }

    /// The state for generating one rollout from each of these prefixes. Steering counts them from `first`.
    fn writer<'w>(&'w self, stems: &[usize], first: usize, steering: Option<&'w dyn Steering>) -> Result<Writer<'w>> {
        self.backbone.generation_cache(0)?;
        let mut cache = self.cache.clone();
        cache.select_rows(stems);
        let rows: Vec<_> = stems.iter().map(|&stem| self.leads[stem].clone()).collect();
        let rollouts: Vec<_> = (first..first + stems.len()).collect();
        let hidden = self.run(&mut cache, &rows, &rollouts, steering, None)?;
        Ok(Writer { stems: self, steering, cache, rows, rollouts, hidden })
    }

    /// Each token's log-probability at `temperature`, and with `entropies` its entropy too.
    ///
    /// Rollouts that are the same, and not steered, are computed once.
    pub fn score(
        &self,
        rollouts: &[Rollout],
        steering: Option<&dyn Steering>,
        temperature: f64,
        entropies: bool,
    ) -> Result<Scores> {
        let fits = |rollout: &Rollout| rollout.stem < self.leads.len() && !rollout.tokens.is_empty();
        require!(
            !rollouts.is_empty() && rollouts.iter().all(fits),
            "each rollout must continue one of these prefixes and have at least one token"
        );
        let mut starts = HashMap::new();
        let mut distinct = Vec::new();
        let mut tokens = Vec::new();
        let mut picks = Vec::new();
        for (index, rollout) in rollouts.iter().enumerate() {
            let start = *starts.entry((steering.map(|_| index), rollout.stem, &rollout.tokens)).or_insert_with(|| {
                distinct.push(index);
                tokens.extend(&rollout.tokens);
                tokens.len() - rollout.tokens.len()
            });
            picks.extend(start..start + rollout.tokens.len());
        }
        let row = |&index: &usize| {
            let Rollout { stem, tokens, .. } = &rollouts[index];
            let mut slots = self.leads[*stem].clone();
            extend(&mut slots, &tokens[..tokens.len() - 1]);
            let mut targets = tokens.iter().rev().copied();
            slots.iter_mut().rev().for_each(|slot| *slot = slot.predicting(targets.next(), NEXT_TOKEN));
            slots
        };
        let owners: Vec<_> = distinct.iter().flat_map(|&index| vec![index; rollouts[index].tokens.len()]).collect();
        let batch = |indices: &[usize]| {
            let mut rows: Vec<_> = indices.iter().map(row).collect();
            // On a GPU, the batch is padded with empty rows to its bucket size.
            rows.resize(bucket(rows.len(), &self.backbone.device()), Vec::new());
            let mut indices = indices.to_vec();
            indices.resize(rows.len(), 0);
            let mut cache = self.cache.clone();
            cache.select_rows(&indices.iter().map(|&index| rollouts[index].stem).collect::<Vec<_>>());
            (cache, rows, indices)
        };
        let longest = rollouts.iter().map(|rollout| rollout.tokens.len()).max().unwrap_or(1);
        let together = (self.tokens_in_a_pass / longest).max(1);
        let parts = steering.map_or(Some(None), |steering| steering.taken_apart().map(Some));
        let states = match parts.filter(|_| distinct.len() > together) {
            None => {
                let (mut cache, rows, indices) = batch(&distinct);
                self.run(&mut cache, &rows, &indices, steering, Some(&owners))?
            }
            Some(parts) => {
                let (tensors, rebuild) = parts.unzip();
                let pass = |indices: &[usize]| {
                    let ((cache, rows, indices), rebuild) = (batch(indices), rebuild.clone());
                    let hooks = move |tensors: &[Tensor<2>]| Some(rebuild.as_ref()?(tensors).hooks(&indices));
                    self.backbone.lean_states(cache, rows, &self.pass, tensors.clone().unwrap_or_default(), hooks)
                };
                shifted(Tensor::cat(distinct.chunks(together).map(pass).collect::<Result<_>>()?, 0), steering, &owners)
            }
        };
        let scores = Scores::of(self.backbone, states, &tokens, temperature, entropies);
        let spread = |each: Tensor<1>| gather_rows(each.unsqueeze_dim::<2>(1), &picks).squeeze_dim(1);
        Ok(Scores { entropies: scores.entropies.map(spread), log_probabilities: spread(scores.log_probabilities) })
    }

    /// The final hidden states of the slots with targets, which belong to `owners`; or of each row's last slot, which
    /// is cached.
    fn run(
        &self,
        cache: &mut Cache,
        rows: &[Vec<Slot>],
        rollouts: &[usize],
        steering: Option<&dyn Steering>,
        owners: Option<&[usize]>,
    ) -> Result<Tensor<2>> {
        let hooks = steering.map(|steering| steering.hooks(rollouts));
        let mut pass = self.pass.clone().reading(if owners.is_some() { Read::Targets } else { Read::Last });
        pass.hooks = hooks.as_deref();
        let output = self.backbone.forward(cache, rows, &pass)?;
        if owners.is_none() {
            cache.append(&output);
        }
        Ok(shifted(output.hidden, steering, owners.unwrap_or(rollouts)))
    }
}

/// Final states of these rollouts, with what their steering adds.
fn shifted(states: Tensor<2>, steering: Option<&dyn Steering>, rollouts: &[usize]) -> Tensor<2> {
    steering
        .and_then(|steering| steering.final_shift(rollouts))
        .into_iter()
        .fold(states, |states, shift| states + shift)
}

fn extend(slots: &mut Vec<Slot>, tokens: &[Token]) {
    tokens.iter().for_each(|&token| slots.push(slots[slots.len() - 1].followed_by(token)));
}

/// The rollouts that have not ended yet.
struct Writer<'a> {
    stems: &'a Stems<'a>,
    steering: Option<&'a dyn Steering>,
    cache: Cache,
    /// The slots of the latest forward pass.
    rows: Vec<Vec<Slot>>,
    rollouts: Vec<usize>,
    hidden: Tensor<2>,
}

impl Stepper for Writer<'_> {
    fn logits(&self) -> Tensor<2> {
        self.stems.backbone.logits(self.hidden.clone())
    }

    fn advance(&mut self, kept: &[usize], tokens: &[Token]) -> Result<()> {
        let next = |(&row, &token): (&usize, _)| vec![self.rows[row][self.rows[row].len() - 1].followed_by(token)];
        self.rows = kept.iter().zip(tokens).map(next).collect();
        self.rollouts = kept.iter().map(|&row| self.rollouts[row]).collect();
        self.cache.select_rows(kept);
        self.hidden = self.stems.run(&mut self.cache, &self.rows, &self.rollouts, self.steering, None)?;
        Ok(())
    }
}
