//! Section 3: next-token training on `[question, the end of the chain, separator, answer]`.

use burn::prelude::*;
use tacit_backbone::{Backbone, Cache, Continuation};
use tacit_core::{
    Decoding, Layout, Losses, Method, Prediction, Prompt, Result, RunningBatch, Sequence, Stage, Step, View, require,
};

use crate::IcotConfig;

/// A backbone that internalises its chain of thought. Make one with [`IcotConfig::init`]. It adds no parameters.
#[derive(Module, Debug)]
pub struct Icot {
    backbone: Backbone,
    #[module(skip)]
    config: IcotConfig,
    #[module(skip)]
    level: usize,
}

impl IcotConfig {
    /// Wraps `backbone` for stepwise internalisation.
    pub fn init(&self, backbone: Backbone) -> Result<Icot> {
        self.check()?;
        Ok(Icot { backbone, config: self.clone(), level: self.last_level() })
    }
}

impl Icot {
    /// Each sequence with its chain written before the answer, less that many of its first tokens.
    fn layouts(&self, batch: &[Sequence], removed: &[usize]) -> Result<Vec<Layout>> {
        let mut shortened = batch.to_vec();
        for (sequence, &removed) in shortened.iter_mut().zip(removed) {
            let chain = sequence.steps.iter().flatten().copied().skip(removed);
            sequence.answer.splice(0..0, chain.chain([self.backbone.vocabulary().separator]));
        }
        let mut layouts = self.backbone.layouts(&shortened)?;
        layouts.iter_mut().zip(removed).try_for_each(|(layout, &removed)| self.leave_gap(layout, removed))?;
        Ok(layouts)
    }

    /// The gap does not follow an example's own chain, whose length a prompt does not tell.
    fn leave_gap(&self, layout: &mut Layout, removed: usize) -> Result<()> {
        let gap = if self.config.keep_positions { removed.min(self.config.chain_tokens) } else { 0 };
        let context = self.backbone.config().context;
        require!(
            layout.slots.len() + gap <= context,
            "an example and a gap of {gap} do not fit in a context of {context}; lower icot.chain_tokens, or leave \
             icot.keep_positions false"
        );
        let lead = layout.lead();
        layout.slots[lead..].iter_mut().for_each(|slot| slot.position += gap);
        Ok(())
    }

    fn start(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Continuation<'_>> {
        let backbone = &self.backbone;
        let mut layouts = backbone.prompt_layouts(prompts)?;
        for layout in &mut layouts {
            self.leave_gap(layout, self.config.removed(self.level))?;
            if self.level == self.config.last_level() {
                layout.push_token(backbone.vocabulary().separator);
            }
        }
        Continuation::new(backbone, &layouts, backbone.pass_over(prompts, None)?, decoding.max_tokens)
    }
}

impl Method for Icot {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let removed = |(row, sequence)| {
            let mut rng = step.of_row(row, sequence).named("smoothing").rng();
            let offset = if step.training { self.config.offset(&mut rng) } else { 0 };
            self.config.removed(self.level).saturating_add(offset)
        };
        let layouts = self.layouts(batch, &batch.iter().enumerate().map(removed).collect::<Vec<_>>())?;
        let pass = self.backbone.pass_over(batch, step.dropout(0))?;
        Ok(self.backbone.losses(&[&self.backbone.forward(&Cache::default(), &layouts, &pass)?]))
    }

    /// At the last level the separator is given, so that the model cannot write a step.
    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.decode(self.start(prompts, decoding)?, prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.running_batch(|prompts, decoding| self.start(prompts, decoding))
    }

    fn stages(&self) -> Vec<Stage> {
        vec![Stage::new("train").with_levels(self.config.last_level())]
    }

    fn at_level(self, level: usize) -> Self {
        Self { level: level.min(self.config.last_level()), ..self }
    }

    /// What each block would predict at the separator and at each token of the answer: a logit lens.
    fn views(&self, sequence: &Sequence, _: &Decoding) -> Result<Vec<View>> {
        let backbone = &self.backbone;
        let batch = std::slice::from_ref(sequence);
        let layouts = self.layouts(batch, &[self.config.removed(self.level)])?;
        let mut pass = backbone.pass_over(batch, None)?;
        pass.keep_layers = true;
        let length = sequence.answer.len();
        let start = layouts[0].slots.len() - length;
        let layers = backbone.forward(&Cache::default(), &layouts, &pass)?.layers;
        let row = |(block, states): (usize, Tensor<3>)| {
            let states = backbone.normalised(states.narrow(1, start, length).squeeze_dim(0)); // [answer, width]
            (format!("after block {block}"), backbone.likeliest(states).into_iter().map(Some).collect())
        };
        let mut rows: Vec<_> = layers.into_iter().enumerate().skip(1).map(row).collect();
        rows.push(("answer".into(), sequence.answer.iter().copied().map(Some).collect()));
        Ok(vec![View::Tokens("The answer as each block would write it", rows)])
    }
}
