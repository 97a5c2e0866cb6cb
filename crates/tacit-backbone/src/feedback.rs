//! Continuous thoughts: slots whose input is the final hidden state of the slot before them.

use std::iter::repeat_n;

use burn::prelude::*;
use tacit_core::{Ablation, Decoding, Input, Layout, Prediction, Prompt, Result, Slot, Token};

use crate::{Backbone, Cache, Continuation, Pass, Read};

const THOUGHT: &str = "thought";
const MARKER: &str = "thought_marker";

/// A backbone that feeds its final hidden states back as inputs, one forward pass for each, with gradients.
pub struct Feedback<'a> {
    backbone: &'a Backbone,
    markers: Option<Tensor<2>>,
    projection: Box<dyn Fn(Tensor<2>) -> Tensor<2> + 'a>,
}

/// Thoughts that are all computed, and the last forward pass, which is still to run.
#[non_exhaustive]
pub struct Thinking {
    /// The keys and values of all that comes before `rows`.
    pub cache: Cache,
    /// Each row's last thought and the slots after it, in causal order. They hold all its targets.
    pub rows: Vec<Vec<Slot>>,
    /// The pass over `rows`, which has the thoughts' input vectors.
    pub pass: Pass<'static>,
    /// The hidden states that were fed back. Item `j` is `[rows with more than j thoughts, width]`.
    pub states: Vec<Tensor<2>>,
}

impl<'a> Feedback<'a> {
    /// `markers` `[2, width]` are the inputs that stand before and after a row's thoughts.
    pub fn new(backbone: &'a Backbone, markers: Option<Tensor<2>>) -> Self {
        Self { backbone, markers, projection: Box::new(|states| states) }
    }

    /// Passes the hidden states `[n, width]` through `projection` before they are fed back.
    pub fn through(self, projection: impl Fn(Tensor<2>) -> Tensor<2> + 'a) -> Self {
        Self { projection: Box::new(projection), ..self }
    }

    /// Inserts `count` thoughts, with their markers, before a layout's answer.
    pub fn insert(&self, layout: &mut Layout, count: usize) {
        let marker = |row| self.markers.as_ref().map(|_| Input::Vector { source: MARKER, row });
        let thoughts = repeat_n(Input::Vector { source: THOUGHT, row: 0 }, count);
        layout.insert_before_answer(marker(0).into_iter().chain(thoughts).chain(marker(1)));
    }

    /// Computes the thoughts that were [inserted](Self::insert) into `layouts`. Rows may have different numbers of them.
    pub fn think(&self, layouts: &[Layout], pass: Pass<'static>) -> Result<Thinking> {
        self.roll_out(Cache::default(), layouts, pass, None)
    }

    /// With `given`, those states are fed in place of the model's own.
    fn roll_out(
        &self,
        mut cache: Cache,
        layouts: &[Layout],
        mut pass: Pass<'static>,
        given: Option<&[Tensor<2>]>,
    ) -> Result<Thinking> {
        pass.vectors.extend(self.markers.clone().map(|markers| (MARKER, markers)));
        let mut segments: Vec<_> = layouts.iter().map(segments).collect();
        let rounds = segments.iter().map(|row| row.len() - 1).max().unwrap_or(0);
        let mut states = Vec::new();
        let mut inputs: Option<Tensor<2>> = None; // [thoughts so far, width]
        let with_inputs = |inputs: &Option<Tensor<2>>, round: usize| {
            let mut pass = pass.clone().with_dropout(pass.dropout.map(|streams| streams.at(round as u64)));
            pass.vectors.extend(inputs.clone().map(|inputs| (THOUGHT, inputs)));
            pass
        };
        for round in 0..rounds {
            let goes_on = |row: &Vec<Vec<Slot>>| round + 1 < row.len();
            let rows: Vec<&[Slot]> =
                segments.iter().map(|row| if goes_on(row) { &row[round][..] } else { &[] }).collect();
            let output = self.backbone.forward(&cache, &rows, &with_inputs(&inputs, round).reading(Read::Last))?;
            cache.append(&output);

            let known = inputs.as_ref().map_or(0, |inputs| inputs.dims()[0]);
            for (row, index) in segments.iter_mut().filter(|row| goes_on(row)).zip(known..) {
                row[round + 1][0].input = Input::Vector { source: THOUGHT, row: index };
            }
            let hidden = given.map_or(output.hidden, |given| given[round].clone());
            inputs = Some(Tensor::cat(inputs.into_iter().chain([(self.projection)(hidden.clone())]).collect(), 0));
            states.push(hidden);
        }
        let rows = segments.iter_mut().filter_map(Vec::pop).collect();
        Ok(Thinking { cache, rows, pass: with_inputs(&inputs, rounds), states })
    }

    /// Generates after `count` thoughts, as `ablation` changes them. `close` adds the slots that follow the thoughts.
    pub fn generate(
        &self,
        prompts: &[Prompt],
        count: usize,
        close: impl Fn(&mut Layout),
        ablation: Option<Ablation<'_>>,
        decoding: &Decoding,
    ) -> Result<Vec<Prediction>> {
        self.backbone.decode(self.start(prompts, count, close, ablation, decoding)?, prompts, decoding)
    }

    /// The state that [`Self::generate`] writes its first token from.
    pub fn start(
        &self,
        prompts: &[Prompt],
        count: usize,
        close: impl Fn(&mut Layout),
        ablation: Option<Ablation<'_>>,
        decoding: &Decoding,
    ) -> Result<Continuation<'a>> {
        let (count, given) = match ablation {
            None => (count, None),
            Some(Ablation::Swapped(others)) => (count, Some(self.states(others, count)?)),
            Some(_) => (0, None),
        };
        let backbone = self.backbone;
        let mut layouts = self.prompt_layouts(prompts, count)?;
        layouts.iter_mut().for_each(close);
        let cache = backbone.generation_cache(decoding.max_tokens.saturating_add(count + 2))?;
        let Thinking { cache, rows, pass, .. } =
            self.roll_out(cache, &layouts, backbone.pass_over(prompts, None)?, given.as_deref())?;
        Continuation::after(backbone, cache, &rows, pass)
    }

    /// For each prompt, the likeliest token of each hidden state that is fed back. Empty if `count` is 0.
    pub fn decoded(&self, prompts: &[Prompt], count: usize) -> Result<Vec<Vec<Token>>> {
        let rounds: Vec<_> = self.states(prompts, count)?.into_iter().map(|it| self.backbone.likeliest(it)).collect();
        let of_row = |row: usize| rounds.iter().map(|tokens| tokens[row]).collect();
        Ok((0..prompts.len()).filter(|_| count > 0).map(of_row).collect())
    }

    fn states(&self, prompts: &[Prompt], count: usize) -> Result<Vec<Tensor<2>>> {
        Ok(self.think(&self.prompt_layouts(prompts, count)?, self.backbone.pass_over(prompts, None)?)?.states)
    }

    fn prompt_layouts(&self, prompts: &[Prompt], count: usize) -> Result<Vec<Layout>> {
        let mut layouts = self.backbone.prompt_layouts(prompts)?;
        layouts.iter_mut().for_each(|layout| self.insert(layout, count));
        Ok(layouts)
    }
}

/// A layout's slots in causal order, cut before each thought.
fn segments(layout: &Layout) -> Vec<Vec<Slot>> {
    let mut slots = layout.slots.clone();
    slots.sort_by_key(|slot| (slot.sight.token, slot.sight.after));
    slots.chunk_by(|_, next| !matches!(next.input, Input::Vector { source: THOUGHT, .. })).map(Vec::from).collect()
}
