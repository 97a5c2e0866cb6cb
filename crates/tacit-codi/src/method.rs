//! Section 3: the objective `L_teacher + L_student + γ L_distillation`.

use burn::module::Param;
use burn::prelude::*;
use tacit_backbone::{Backbone, Cache, Continuation, Feedback, Linear, Output, Pass, Thinking};
use tacit_core::{
    Ablation, Budget, Decoding, Examination, Figures, Input, Layout, Losses, Method, Prediction, Prompt, Result,
    RunningBatch, Sequence, Step, Streams, Token, View,
};
use tacit_ops::{Precision, gelu, layer_norm};

use crate::CodiConfig;

/// The name of the teacher's loss, on its steps and its answer. The student's is the ordinary next-token loss.
pub const WRITTEN: &str = "written";
/// The name of the loss that draws the student's states to the teacher's.
pub const DISTILLATION: &str = "distillation";
/// Keeps the scale finite if all of a teacher's states are equal.
const VARIANCE_FLOOR: f64 = 1e-12;
const NORM_EPSILON: f32 = 1e-5;

/// A backbone with a student's path. Make one with [`CodiConfig::init`]. Alone, the backbone is the teacher.
#[derive(Module, Debug)]
pub struct Codi {
    backbone: Backbone,
    markers: Param<Tensor<2>>,
    projection: Projection,
    #[module(skip)]
    config: CodiConfig,
}

/// Makes a thought of a final hidden state: linear, GELU, linear, LayerNorm.
#[derive(Module, Debug)]
struct Projection {
    up: Linear,
    down: Linear,
    scale: Param<Tensor<1>>,
    shift: Param<Tensor<1>>,
}

impl CodiConfig {
    /// Gives `backbone` its markers and its projection, which follow from `seed`.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<Codi> {
        self.check()?;
        let streams = Streams::new(seed).named("codi");
        let width = backbone.config().width;
        let device = backbone.device();
        let layer = |name| Linear::new([width, width], true, (width as f64).powf(-0.5), streams.named(name), &device);
        let projection = Projection {
            up: layer("up"),
            down: layer("down"),
            scale: Param::from_tensor(Tensor::ones([width], &device)),
            shift: Param::from_tensor(Tensor::zeros([width], &device)),
        };
        let markers =
            backbone.new_embedding_like(2, ("codi.start_like", &self.start_like), streams.named("markers"))?;
        Ok(Codi { backbone, markers, projection, config: self.clone() })
    }
}

impl Projection {
    fn forward(&self, states: Tensor<2>) -> Tensor<2> {
        let inner = gelu(self.up.forward(states, None, Precision::F32));
        layer_norm(
            self.down.forward(inner, None, Precision::F32),
            self.scale.val(),
            Some(self.shift.val()),
            NORM_EPSILON,
        )
    }
}

/// `1/L Σ_l mean smooth_l1(student_l - teacher_l) / σ(teacher_l)`, from each layer's states `[batch, width]`; returns `[1]`.
///
/// σ is the standard deviation of all of a layer's values in the batch. Only the student gets gradients.
///
/// # Panics
/// If there is no layer, or the two sides differ in shape.
pub fn distillation(student: Vec<Tensor<2>>, teacher: Vec<Tensor<2>>) -> Tensor<1> {
    let student = Tensor::stack::<3>(student, 0).flatten::<2>(1, 2); // [layers, batch * width]
    let teacher = Tensor::stack::<3>(teacher, 0).flatten::<2>(1, 2).detach();
    assert_eq!(student.dims(), teacher.dims());
    let gap = (student - teacher.clone()).abs();
    let near = gap.clone().clamp_max(1.0);
    let smooth_l1 = near.clone() * (gap - near * 0.5);
    (smooth_l1.mean_dim(1) / (teacher.var(1) + VARIANCE_FLOOR).sqrt()).mean()
}

impl Codi {
    fn feedback(&self) -> Feedback<'_> {
        Feedback::new(&self.backbone, Some(self.markers.val())).through(|states| self.projection.forward(states))
    }

    fn add_separator(&self, layout: &mut Layout) {
        layout.insert_before_answer([Input::Token(self.backbone.vocabulary().separator)]);
    }

    /// `[question, steps, separator, answer]`. The output keeps each layer's state at the separator.
    fn teacher(&self, batch: &[Sequence], mut pass: Pass<'_>) -> Result<Output> {
        let mut written = batch.to_vec();
        for sequence in &mut written {
            let chain = self.config.chain(&sequence.steps).concat();
            sequence.answer.splice(0..0, chain.into_iter().chain([self.backbone.vocabulary().separator]));
        }
        let mut layouts = self.backbone.layouts(&written)?;
        for slot in layouts.iter_mut().flat_map(|layout| &mut layout.slots) {
            *slot = slot.predicting(slot.target.map(|target| target.token), WRITTEN);
        }
        keep_separators(&mut pass, layouts.iter().map(|layout| layout.slots.len()), batch);
        self.backbone.forward(&Cache::default(), &layouts, &pass)
    }

    /// `[question, start, thoughts, end, separator, answer]`.
    fn student_layouts(&self, batch: &[Sequence]) -> Result<Vec<Layout>> {
        let mut layouts = self.backbone.layouts(batch)?;
        let feedback = self.feedback();
        for layout in &mut layouts {
            feedback.insert(layout, self.config.thoughts);
            self.add_separator(layout);
        }
        Ok(layouts)
    }

    fn student(&self, batch: &[Sequence], pass: Pass<'static>) -> Result<Output> {
        let Thinking { cache, rows, mut pass, .. } = self.feedback().think(&self.student_layouts(batch)?, pass)?;
        keep_separators(&mut pass, rows.iter().map(Vec::len), batch);
        self.backbone.forward(&cache, &rows, &pass)
    }

    fn start(
        &self,
        prompts: &[Prompt],
        ablation: Option<Ablation<'_>>,
        decoding: &Decoding,
    ) -> Result<Continuation<'_>> {
        self.feedback().start(prompts, self.config.thoughts, |layout| self.add_separator(layout), ablation, decoding)
    }
}

/// Rows of these `lengths` end in the separator and their answers, whose last token has no slot.
fn keep_separators(pass: &mut Pass<'_>, lengths: impl Iterator<Item = usize>, batch: &[Sequence]) {
    pass.keep_layers = true;
    pass.layers_at = Some(lengths.zip(batch).map(|(length, sequence)| length - sequence.answer.len()).collect());
}

impl Method for Codi {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let pass = self.backbone.pass_over(batch, step.dropout(0))?;
        let student = self.student(batch, pass.clone().with_dropout(step.dropout(1)))?;
        let teacher = self.teacher(batch, pass)?;
        let states = |output: &Output| output.layers.iter().map(|layer| layer.clone().squeeze_dim(1)).collect();
        let distance = distillation(states(&student), states(&teacher));
        let losses = self.backbone.losses(&[&teacher, &student]).with(DISTILLATION, distance, batch.len());
        Ok(losses.weighted(DISTILLATION, self.config.weight))
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        self.backbone.decode(self.start(prompts, None, decoding)?, prompts, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.running_batch(|prompts, decoding| self.start(prompts, None, decoding))
    }

    fn budgets(&self) -> Vec<Budget> {
        vec![Budget::new(Budget::LATENTS, self.config.thoughts, 1..=256)]
    }

    fn with_budget(mut self, _: &str, amount: usize) -> Self {
        self.config.thoughts = amount;
        self
    }

    fn predict_ablated(
        &self,
        prompts: &[Prompt],
        ablation: Ablation<'_>,
        decoding: &Decoding,
    ) -> Result<Option<Vec<Prediction>>> {
        self.backbone.decode(self.start(prompts, Some(ablation), decoding)?, prompts, decoding).map(Some)
    }

    fn thoughts(&self, prompts: &[Prompt], _: &Decoding) -> Result<Vec<Vec<Token>>> {
        self.feedback().decoded(prompts, self.config.thoughts)
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        let read = self.thoughts(std::slice::from_ref(&sequence.prompt), decoding)?.concat();
        Ok(vec![
            View::thoughts_beside_steps(read, sequence),
            View::Attention(self.student_layouts(std::slice::from_ref(sequence))?.remove(0).slots),
        ])
    }

    fn figures(&self, examination: &Examination<'_>) -> Result<Figures> {
        let write = |batch: &[Sequence]| self.backbone.generate(&Sequence::prompts(batch), examination.decoding);
        Ok([("written_accuracy", examination.accuracy(write)?)].into())
    }
}
