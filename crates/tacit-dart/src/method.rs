//! The two pathways of section 3.1, and the objective `L_CoT + L_ST + λ L_distill`.

use std::iter::repeat_n;

use burn::module::Param;
use burn::prelude::*;
use tacit_backbone::{Backbone, Cache, Continuation, Guests, Hooks, Host, Output, Pass, Seat};
use tacit_core::{
    Ablation, Budget, Decoding, Examination, Figures, Input, Layout, Losses, Method, Prediction, Prompt, Result,
    RunningBatch, Sequence, Stage, Step, Streams, Token, View,
};

use crate::{DartConfig, Rem};

/// The name of the table that holds the silent token's embedding.
pub const SILENT: &str = "silent";
/// The name of the chain-of-thought path's loss on its steps and the separator.
pub const WRITTEN_STEPS: &str = "written_steps";
/// The name of the chain-of-thought path's loss on the answer. The silent path's is the ordinary next-token loss.
pub const WRITTEN_ANSWER: &str = "written_answer";
/// The name of the loss that draws the silent path's states to the chain-of-thought path's.
pub const DISTILLATION: &str = "distillation";
/// Keeps the scale finite if all of a teacher's states are equal.
const VARIANCE_FLOOR: f64 = 1e-12;

/// A backbone with a silent path. Make one with [`DartConfig::init`]. Alone, the backbone is the chain-of-thought path.
#[derive(Module, Debug)]
pub struct Dart {
    pub(crate) backbone: Backbone,
    silent: Option<Param<Tensor<2>>>,
    pub(crate) rem: Option<Rem>,
    #[module(skip)]
    pub(crate) config: DartConfig,
}

impl DartConfig {
    /// Gives `backbone` a silent token and a REM, which follow from `seed`.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<Dart> {
        self.check()?;
        let silent = (self.silent_tokens > 0).then(|| backbone.new_embedding(1, Streams::new(seed).named(SILENT)));
        Ok(Dart { silent, rem: self.new_rem(&backbone, seed), backbone, config: self.clone() })
    }

    /// Makes a layout `[Q, S, separator, Y]`. [`Layout::lead`] is then the separator.
    pub fn add_silent_tokens(&self, layout: &mut Layout, separator: Token) {
        let silent = repeat_n(Input::Vector { source: SILENT, row: 0 }, self.silent_tokens);
        layout.insert_before_answer(silent.chain([Input::Token(separator)]));
    }
}

/// `1/L Σ_l mean |student_l - teacher_l| / σ(teacher_l)`, from each layer's states `[batch, width]`; returns `[1]`.
///
/// σ is the standard deviation of all of a layer's values in the batch. Only the student gets gradients.
///
/// # Panics
/// If there is no layer, or the two sides differ in shape.
pub fn distillation(student: Vec<Tensor<2>>, teacher: Vec<Tensor<2>>) -> Tensor<1> {
    let by_layer = |states: Vec<Tensor<2>>| Tensor::stack::<3>(states, 0).flatten::<2>(1, 2); // [layers, batch * width]
    let student = by_layer(student);
    let teacher = by_layer(teacher).detach();
    assert_eq!(student.dims(), teacher.dims());
    let spread = (teacher.clone().var(1) + VARIANCE_FLOOR).sqrt(); // [layers, 1]
    ((student - teacher).abs().mean_dim(1) / spread).mean()
}

/// Each block's output at the one slot of each row that was kept: `[batch, width]` for each layer.
fn states(output: &Output) -> Vec<Tensor<2>> {
    output.layers[1..].iter().map(|layer| layer.clone().squeeze_dim(1)).collect()
}

impl Dart {
    /// The silent path as a plain model, and the tokens that must follow each of its prompts.
    ///
    /// The silent token gets the id `token`: a spare row of the vocabulary, or the one after its last.
    /// The result cannot take the chain-of-thought path, since REM is in its weights.
    pub fn merged(&self, token: Token) -> Result<(Backbone, Vec<Token>)> {
        let backbone = self.rem.iter().fold(self.backbone.clone().merged(), |backbone, rem| rem.merge_into(backbone));
        let suffix = repeat_n(token, self.config.silent_tokens).chain([backbone.vocabulary().separator]).collect();
        let add = |backbone: Backbone, silent: &Param<Tensor<2>>| backbone.with_input_token(token, silent.val());
        Ok((self.silent.iter().try_fold(backbone, add)?, suffix))
    }

    /// `[Q, Z, separator, Y]` for each sequence, and the index of its separator.
    fn written_layouts(&self, batch: &[Sequence]) -> Result<(Vec<Layout>, Vec<usize>)> {
        let mut written = batch.to_vec();
        let mut separators = Vec::new();
        for sequence in &mut written {
            let chain = self.config.chain(&sequence.steps).concat();
            separators.push(sequence.prompt.length() + chain.len());
            sequence.answer.splice(0..0, chain.into_iter().chain([self.backbone.vocabulary().separator]));
        }
        let mut layouts = self.backbone.layouts(&written)?;
        for (layout, &separator) in layouts.iter_mut().zip(&separators) {
            for (index, slot) in layout.slots.iter_mut().enumerate() {
                let term = if index < separator { WRITTEN_STEPS } else { WRITTEN_ANSWER };
                *slot = slot.predicting(slot.target.map(|target| target.token), term);
            }
        }
        Ok((layouts, separators))
    }

    fn add_silent_tokens(&self, layouts: &mut [Layout]) {
        layouts
            .iter_mut()
            .for_each(|layout| self.config.add_silent_tokens(layout, self.backbone.vocabulary().separator));
    }

    /// REM acts on the question's tokens too, so this pass can share no cache with the chain-of-thought path.
    fn silent_pass(&self, written: Pass<'static>) -> Pass<'_> {
        let mut pass = self.silent.iter().fold(written, |pass, silent| pass.with_vectors(SILENT, silent.val()));
        pass.hooks = self.rem.as_ref().map(|rem| rem as &dyn Hooks);
        pass
    }
}

impl Host for Dart {
    fn backbone(&self) -> &Backbone {
        &self.backbone
    }

    fn loss_with(&self, guests: &Guests<'_>, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let backbone = &self.backbone;
        let is_warming_up = self.config.warm_up && step.stage == 0;
        let mut layouts = backbone.layouts(batch)?;
        let mut pass = backbone.pass_over(batch, step.dropout(0))?;
        pass.keep_layers = !is_warming_up;

        let none = Guests::default();
        let [written_guests, silent_guests] =
            if self.config.written_add_ons { [guests, &none] } else { [&none, guests] };
        let (mut written, separators) = self.written_layouts(batch)?;
        let on_chain = written_guests.teach(Seat::After, backbone, batch, step, &mut written, &mut pass)?;
        pass.layers_at = Some(separators);
        let written = backbone.forward(&Cache::default(), &written, &pass)?;
        if is_warming_up {
            return Ok(written_guests.weigh(backbone.losses(&[&written]) + on_chain));
        }
        let before = guests.teach(Seat::Before, backbone, batch, step, &mut layouts, &mut pass)?;
        self.add_silent_tokens(&mut layouts);
        let after = silent_guests.teach(Seat::After, backbone, batch, step, &mut layouts, &mut pass)?;
        pass.layers_at = Some(layouts.iter().map(Layout::lead).collect());
        let silent =
            backbone.forward(&Cache::default(), &layouts, &self.silent_pass(pass.with_dropout(step.dropout(1))))?;

        let distance = distillation(states(&silent), states(&written));
        let losses = backbone.losses(&[&written, &silent]).with(DISTILLATION, distance, batch.len());
        Ok(guests.weigh(losses.weighted(DISTILLATION, self.config.weight) + on_chain + before + after))
    }

    fn lay_out(
        &self,
        guests: &Guests<'_>,
        prompts: &[Prompt],
        decoding: &Decoding,
        layouts: &mut [Layout],
    ) -> Result<Pass<'_>> {
        let pass = guests.answer(&self.backbone, prompts, decoding, layouts)?;
        self.add_silent_tokens(layouts);
        Ok(self.silent_pass(pass))
    }
}

impl Method for Dart {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        self.loss_with(&Guests::default(), batch, step)
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.decode(self.stepper(&Guests::default(), prompts, decoding)?, prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.running_batch(|prompts, decoding| Continuation::of(self, &Guests::default(), prompts, decoding))
    }

    fn budgets(&self) -> Vec<Budget> {
        self.silent.iter().map(|_| Budget::new(Budget::LATENTS, self.config.silent_tokens, 1..=1024)).collect()
    }

    fn with_budget(mut self, _: &str, amount: usize) -> Self {
        self.config.silent_tokens = amount;
        self
    }

    fn predict_ablated(
        &self,
        prompts: &[Prompt],
        ablation: Ablation<'_>,
        decoding: &Decoding,
    ) -> Result<Option<Vec<Prediction>>> {
        let backbone = &self.backbone;
        if let Ablation::Swapped(others) = ablation {
            let lay_out = |prompts: &[Prompt], layouts: &mut [Layout]| {
                self.lay_out(&Guests::default(), prompts, decoding, layouts)
            };
            return backbone.generate_swapped(prompts, others, lay_out, decoding);
        }
        let without = Self { config: DartConfig { silent_tokens: 0, ..self.config.clone() }, ..self.clone() };
        without.predict(prompts, decoding).map(Some)
    }

    fn stages(&self) -> Vec<Stage> {
        self.config.warm_up.then(|| Stage::preparing("warm_up")).into_iter().chain([Stage::new("train")]).collect()
    }

    fn thoughts(&self, prompts: &[Prompt], _: &Decoding) -> Result<Vec<Vec<Token>>> {
        self.decode_silent_tokens(prompts)
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        let read = self.decode_silent_tokens(std::slice::from_ref(&sequence.prompt))?.concat();
        let attention = self.attention(&Guests::default(), sequence, decoding)?;
        if sequence.steps.is_empty() {
            return Ok(vec![View::thoughts_beside_steps(read, sequence), attention]);
        }
        let rows = [("silent tokens", read), ("written steps", sequence.steps.concat())];
        let rows = rows.map(|(label, tokens)| (label.into(), tokens.into_iter().map(Some).collect()));
        Ok(vec![
            View::Tokens("The silent tokens read as words, beside the example's own steps", rows.into()),
            attention,
        ])
    }

    fn figures(&self, examination: &Examination<'_>) -> Result<Figures> {
        let write = |batch: &[Sequence]| self.backbone.generate(&Sequence::prompts(batch), examination.decoding);
        let mut figures = self.matches(examination)?;
        figures.insert("written_accuracy", examination.accuracy(write)?);
        Ok(figures)
    }
}
