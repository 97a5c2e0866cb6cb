//! Answers requests together, each with its own sampling and its own end.
//!
//! A request gets the same tokens alone as among others, up to the rounding of a larger matrix product.

use std::collections::HashSet;

use burn::prelude::*;
use tacit_backbone::{choose, draw, penalised, sampling_rng};
use tacit_core::{Decoding, Error, Method, Prompt, Result, Rng, RunningBatch, Token, require};
use tacit_ops::{gather_rows, read};

use super::draft::{Draft, Event, Listener};
use super::logprobs::ScoredToken;
use super::query::FinishReason;
use super::request::{Penalties, Request};
use super::text::Detokenizer;
use crate::model::Model;
use crate::run::base::Base;
use crate::run::open::Run;

pub struct Batch<'a, L> {
    run: &'a Run,
    model: &'a Model,
    /// `None` for a method that writes whole answers.
    running: Option<Box<dyn RunningBatch + 'a>>,
    rows: Vec<(Draft<'a, L>, Rng)>,
}

impl<'a, L: Listener> Batch<'a, L> {
    /// `model` is [`Request::model`] of every request that it will get.
    pub fn new(run: &'a Run, model: &'a Model) -> Self {
        Self { run, model, running: model.running_batch(), rows: Vec::new() }
    }

    /// The answers that are being written.
    pub fn rows(&self) -> usize {
        self.rows.len()
    }

    /// Reads these prompts. A method that writes whole answers also finishes them.
    pub fn admit(&mut self, requests: impl IntoIterator<Item = (Request, L)>) {
        let mut waiting = Vec::new();
        for (request, listener) in requests {
            let mut draft = Draft::new(self.run, self.model, request, listener);
            match draft.read_thought().and_then(|()| self.prompt_scores(&draft.request)) {
                Err(error) => draft.fail(error),
                Ok(scores) if draft.request.decoding.max_tokens == 0 => {
                    draft.listener.hear(Event::Started(scores));
                    draft.finish(FinishReason::Length);
                }
                Ok(scores) => waiting.push((draft, scores)),
            }
        }
        // One pass has one seed, and would take two equal prompts for different samples.
        while let Some((first, _)) = waiting.first() {
            let shared = self.shared(&first.request.decoding);
            let mut seen = HashSet::new();
            let fits = |(draft, _): &(Draft<'_, L>, _)| {
                self.shared(&draft.request.decoding) == shared && seen.insert(draft.request.prompt.clone())
            };
            let group;
            (group, waiting) = waiting.into_iter().partition(fits);
            self.start(group);
        }
    }

    /// Writes one more token of each answer.
    pub fn step(&mut self) {
        let Some(running) = &mut self.running else { return };
        let Some(logits) = running.logits() else { return };
        let tokens = chosen(&logits, &mut self.rows);
        let mut kept = Vec::new();
        for (row, (mut draft, rng)) in std::mem::take(&mut self.rows).into_iter().enumerate() {
            let own = draft.request.logprobs.map(|_| read(logits.clone().narrow(0, row, 1)));
            match draft.push(tokens[row], own.as_deref()) {
                Some(reason) => draft.finish(reason),
                None => {
                    kept.push(row);
                    self.rows.push((draft, rng));
                }
            }
        }
        if let Err(error) = running.advance(&kept, &kept.iter().map(|&row| tokens[row]).collect::<Vec<_>>()) {
            self.rows.drain(..).for_each(|(draft, _)| draft.fail(error.clone()));
            self.running = self.model.running_batch();
        }
    }

    /// The part of `decoding` that the method itself follows. The rest is this batch's work.
    fn shared(&self, decoding: &Decoding) -> Decoding {
        let mut shared = if self.running.is_some() { Decoding::greedy(0) } else { decoding.clone() };
        shared.seed = decoding.seed;
        shared.guidance = decoding.guidance;
        shared
    }

    fn start(&mut self, group: Vec<(Draft<'a, L>, Vec<ScoredToken>)>) {
        let requests = group.iter().map(|(draft, _)| &draft.request);
        let prompts: Vec<Prompt> = requests.clone().map(|request| request.prompt.clone()).collect();
        let Some(decoding) = requests.map(|request| &request.decoding).max_by_key(|it| it.max_tokens) else { return };
        let started = match &mut self.running {
            Some(running) => running.admit(&prompts, decoding).map(|()| Vec::new()),
            None => self.model.predict(&prompts, decoding),
        };
        let mut predictions = match started {
            Ok(predictions) => predictions.into_iter(),
            // One bad prompt must not fail the others.
            Err(_) if group.len() > 1 => return group.into_iter().for_each(|one| self.start(vec![one])),
            Err(error) => return group.into_iter().for_each(|(draft, _)| draft.fail(error.clone())),
        };
        for (mut draft, scores) in group {
            draft.listener.hear(Event::Started(scores));
            match predictions.next() {
                Some(prediction) => draft.finish_with(prediction.tokens),
                None => {
                    let rng = sampling_rng(&draft.request.prompt, &draft.request.decoding);
                    self.rows.push((draft, rng));
                }
            }
        }
    }

    /// The scores of the prompt's own tokens, if it asks for them. It refuses what the method cannot give.
    fn prompt_scores(&self, request: &Request) -> Result<Vec<ScoredToken>> {
        let method = &self.run.recipe.method;
        require!(
            self.running.is_some() || (request.logprobs.is_none() && request.penalties == Penalties::default()),
            "{method} writes a whole answer at once; leave logprobs, logit_bias and the penalties out"
        );
        let asked = self.running.as_ref().zip(request.logprobs).filter(|_| request.scores_prompt);
        let Some((running, top)) = asked else { return Ok(Vec::new()) };
        let parts = running.prompt_logits(&request.prompt)?.ok_or_else(|| {
            Error::Input(format!(
                "this run of {method} predicts only what follows a whole prompt, and has no log-probabilities for the \
                 prompt itself; leave echo or logprobs out"
            ))
        })?;
        let tokenizer = self.run.tokenizer();
        let vocabulary = tokenizer.vocabulary();
        let tokens = &request.prompt.tokens;
        let mut pieces = Detokenizer::after(tokenizer, &[]);
        let mut scores = vec![ScoredToken { text: pieces.push(tokens[0]), logprob: None, top: Vec::new() }];
        for part in parts {
            for logits in read(part).chunks(vocabulary.size) {
                scores.push(ScoredToken::new(&mut pieces, tokens[scores.len()], logits, top));
            }
        }
        scores[tokens.len() - 1].text += &pieces.peek(&[]);
        // The token that ends a question is no part of its text.
        if matches!(self.run.base, Base::Scratch(_)) && tokens.last() == Some(&vocabulary.separator) {
            let last = &mut scores[tokens.len() - 1].text;
            last.truncate(last.len().saturating_sub(tokenizer.decode(&[vocabulary.separator]).len()));
        }
        Ok(scores)
    }
}

/// Each row's next token. Rows that sample alike are chosen together, so that a GPU is read once.
fn chosen<L>(logits: &Tensor<2>, rows: &mut [(Draft<'_, L>, Rng)]) -> Vec<Token> {
    let sampling = |it: &Decoding| (it.temperature, it.top_k, it.top_p, it.repetition_penalty);
    let logits = biased(logits.clone(), rows);
    let mut tokens = vec![0; rows.len()];
    let mut left: Vec<_> = (0..rows.len()).collect();
    while let Some(&first) = left.first() {
        let decoding = rows[first].0.request.decoding.clone();
        let alike: Vec<_>;
        (alike, left) = left.iter().partition(|&&row| sampling(&rows[row].0.request.decoding) == sampling(&decoding));
        let draws: Vec<_> = alike.iter().map(|&row: &usize| draw(&decoding, &mut rows[row].1)).collect();
        let own = if alike.len() == rows.len() { logits.clone() } else { gather_rows(logits.clone(), &alike) };
        let seen = alike.iter().map(|&row| [&rows[row].0.request.prompt.tokens[..], &rows[row].0.tokens].concat());
        for (&row, choice) in alike.iter().zip(choose(penalised(own, seen, &decoding), &decoding, &draws, None)) {
            tokens[row] = choice.token;
        }
    }
    tokens
}

fn biased<L>(logits: Tensor<2>, rows: &[(Draft<'_, L>, Rng)]) -> Tensor<2> {
    if rows.iter().all(|(draft, _)| draft.request.penalties == Penalties::default()) {
        return logits;
    }
    let dims = logits.dims();
    let mut changes = vec![0.0; dims[0] * dims[1]];
    for (changes, (draft, _)) in changes.chunks_mut(dims[1]).zip(rows) {
        let Penalties { presence, frequency, bias } = &draft.request.penalties;
        draft.tokens.iter().for_each(|&token| changes[token] = -presence);
        draft.tokens.iter().for_each(|&token| changes[token] -= frequency);
        bias.iter().for_each(|&(token, bias)| changes[token] += bias);
    }
    let changes = Tensor::from_data(TensorData::new(changes, dims), &logits.device());
    logits + changes
}
