//! The encoder, the transition and the decoder: equations 1 to 7.

use burn::module::Param;
use burn::prelude::*;
use tacit_backbone::{BackboneConfig, Positions, Precision, Stack};
use tacit_core::parameters::normal;
use tacit_core::{Result, Streams, Token, Vocabulary, noise_rows};
use tacit_ops::{gather_rows, linear};

use crate::judge::Judge;
use crate::patches::Patches;
use crate::{Board, GramConfig, Guidance, NoiseHead};

/// A recursive reasoner. Make one with [`GramConfig::init`].
#[derive(Module, Debug)]
pub struct Gram {
    tokens: Option<Param<Tensor<2>>>,
    /// The answer's embeddings, which only the posterior reads.
    answers: Option<Param<Tensor<2>>>,
    patches: Option<Patches>,
    positions: Option<Param<Tensor<3>>>,
    puzzles: Option<Param<Tensor<2>>>,
    /// `h_0` and `l_0`, `[2, width]`. They are stored with the weights, and get no gradient.
    start: Param<Tensor<2>>,
    pub(crate) low: Stack,
    high: Option<Stack>,
    pub(crate) prior: Option<NoiseHead>,
    pub(crate) posterior: Option<NoiseHead>,
    pub(crate) head: Param<Tensor<2>>,
    pub(crate) judge: Judge,
    #[module(skip)]
    pub(crate) config: GramConfig,
    #[module(skip)]
    pub(crate) vocabulary: Vocabulary,
    #[module(skip)]
    precision: Precision,
}

/// `z = (h, l)`, each `[batch, slots, width]`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct State {
    /// `h`, which the answer is read from.
    pub high: Tensor<3>,
    /// `l`.
    pub low: Tensor<3>,
}

impl State {
    pub(crate) fn map(self, change: impl Fn(Tensor<3>) -> Tensor<3>) -> Self {
        Self { high: change(self.high), low: change(self.low) }
    }
}

/// The given rows of a batch `[batch, slots, width]`.
pub(crate) fn pick(x: Tensor<3>, rows: &[usize]) -> Tensor<3> {
    let [batch, slots, width] = x.dims();
    gather_rows(x.reshape([batch, slots * width]), rows).reshape([rows.len(), slots, width])
}

/// `x`, which has no gradient, as an input to a model on `device`.
pub(crate) fn constant<const D: usize>(x: Tensor<D>, device: &Device) -> Tensor<D> {
    if device.is_autodiff() { x.without_autodiff().autodiff() } else { x.without_autodiff() }
}

impl GramConfig {
    /// A model whose blocks have this `shape`, and whose parameters are initialised from `seed`.
    pub fn init(&self, shape: &BackboneConfig, vocabulary: Vocabulary, seed: u64, device: &Device) -> Result<Gram> {
        self.check()?;
        let streams = Streams::new(seed).named("gram");
        let width = shape.width;
        let slots = self.leading_slots() + self.cell_slots();
        let stack = |name| shape.init_stack(self.mixing, slots, streams.named(name), device);
        let low = stack("low")?;
        let small = (width as f64).powf(-0.5);
        let table = |name, width| normal([vocabulary.size, width], small, streams.named(name), device);
        let patches = (self.patch_size > 0).then(|| Patches::new(self, width, streams.named("patches"), device));
        let gaussian = |name| NoiseHead::new(self.guidance, width, streams.named(name), device);
        Ok(Gram {
            tokens: patches.is_none().then(|| table("tokens", width)),
            answers: (patches.is_none() && self.guidance != Guidance::None).then(|| table("answers", width)),
            positions: (shape.positions == Positions::Learned)
                .then(|| normal([1, slots, width], small / 2.0, streams.named("positions"), device)),
            puzzles: (self.puzzles > 0)
                .then(|| normal([self.puzzles, self.puzzle_slots * width], 0.0, streams, device)),
            start: normal([2, width], 1.0, streams.named("start"), device),
            low,
            high: self.separate_networks.then(|| stack("high")).transpose()?,
            prior: gaussian("prior"),
            posterior: gaussian("posterior"),
            head: table("head", patches.as_ref().map_or(width, |patches| patches.channels)),
            judge: Judge::new(width, streams.named("judge"), device),
            patches,
            config: self.clone(),
            vocabulary,
            precision: Precision::F32,
        })
    }
}

impl Gram {
    /// The same model, with the blocks' matrix products in another precision.
    pub fn with_precision(self, precision: Precision) -> Self {
        Self { precision, ..self }
    }

    pub(crate) fn device(&self) -> Device {
        self.head.val().device()
    }

    /// The shape of a state with `batch` rows.
    pub(crate) fn dims(&self, batch: usize) -> [usize; 3] {
        [batch, self.config.leading_slots() + self.config.cell_slots(), self.start.val().dims()[1]]
    }

    /// Standard normal noise `[batch, slots, width]`, each row from its own random generator.
    pub(crate) fn noise(&self, streams: &[Streams], purpose: &str) -> Tensor<3> {
        let dims = self.dims(streams.len());
        noise_rows(streams.iter().map(|streams| streams.named(purpose)), dims[1] * dims[2], &self.device())
            .reshape(dims)
    }

    /// `z_0`, with a row for each of `streams`.
    pub fn start(&self, streams: &[Streams]) -> State {
        let dims = self.dims(streams.len());
        let level = |row: usize, name| match self.config.random_start {
            true => self.noise(streams, name),
            false => {
                gather_rows(constant(self.start.val(), &self.device()), &vec![row; dims[0] * dims[1]]).reshape(dims)
            }
        };
        State { high: level(0, "high"), low: level(1, "low") }
    }

    /// Equation 1: `e_x`, `[batch, slots, width]`.
    pub fn encode(&self, boards: &[&Board]) -> Tensor<3> {
        let [batch, _, width] = self.dims(boards.len());
        let scale = (width as f64).sqrt();
        let mut x = self.embed(&self.tokens, &boards.iter().map(|board| &board.cells[..]).collect::<Vec<_>>());
        if let Some(table) = &self.puzzles {
            let rows = gather_rows(table.val(), &boards.iter().map(|board| board.puzzle).collect::<Vec<_>>());
            x = Tensor::cat(vec![rows.reshape([batch, self.config.puzzle_slots, width]) * scale, x], 1);
        }
        self.positions.iter().fold(x, |x, table| x + pick(table.val() * scale, &vec![0; batch]))
    }

    /// `e_y` for the posterior, `[batch, slots, width]`.
    pub(crate) fn encode_answers(&self, answers: &[&[Token]]) -> Tensor<3> {
        let [batch, _, width] = self.dims(answers.len());
        let cells = self.embed(&self.answers, answers);
        match self.config.leading_slots() {
            0 => cells,
            leading => Tensor::cat(vec![Tensor::zeros([batch, leading, width], &self.device()), cells], 1),
        }
    }

    fn embed(&self, table: &Option<Param<Tensor<2>>>, rows: &[&[Token]]) -> Tensor<3> {
        let [batch, _, width] = self.dims(rows.len());
        match (&self.patches, table) {
            // An unconditional model's inputs are all alike.
            (Some(patches), _) if rows.iter().all(|row| *row == rows[0]) => {
                pick(patches.encode(&rows[..1], &self.device()), &vec![0; batch])
            }
            (Some(patches), _) => patches.encode(rows, &self.device()),
            (None, table) => {
                let table = table.as_ref().expect("a model without patches has tables").val() * (width as f64).sqrt();
                gather_rows(table, &rows.concat()).reshape([batch, self.config.cells, width])
            }
        }
    }

    /// Equations 4 and 5: `K` low-level updates, then `u_t` in the place of `h`.
    pub(crate) fn refine(&self, State { high, mut low }: State, input: Tensor<3>, dropout: Option<Streams>) -> State {
        let steps = self.config.inner_steps;
        let injected = high.clone() + input;
        let dropout = |call: usize| dropout.map(|streams| streams.at(call as u64));
        for step in 0..steps {
            let x = low + injected.clone();
            low = match self.config.one_step_gradient && step + 1 < steps {
                true => constant(self.low.valid().forward(x.without_autodiff(), None, self.precision), &self.device()),
                false => self.low.forward(x, dropout(step), self.precision),
            };
        }
        let network = self.high.as_ref().unwrap_or(&self.low);
        State { high: network.forward(high + low.clone(), dropout(steps), self.precision), low }
    }

    /// Equation 7: `h = u + ε`.
    pub(crate) fn guided(&self, update: Tensor<3>, guidance: Tensor<3>) -> Tensor<3> {
        if self.config.guidance == Guidance::NoResidual { guidance } else { update + guidance }
    }

    /// Equation 2: one transition of the prior. Each row draws from its own generator in `streams`.
    pub fn transition(&self, state: State, input: Tensor<3>, streams: &[Streams]) -> State {
        let State { high, low } = self.refine(state, input, None);
        let Some(prior) = &self.prior else { return State { high, low } };
        State { high: self.guided(high.clone(), prior.forward(high).sample(self.noise(streams, "guidance"))), low }
    }

    /// What the head reads for each cell, `[batch * cells, channels]`.
    pub(crate) fn features(&self, high: Tensor<3>) -> Tensor<2> {
        let [batch, _, width] = high.dims();
        let slots = self.config.cell_slots();
        let states = high.narrow(1, self.config.leading_slots(), slots).reshape([batch * slots, width]);
        self.patches.iter().fold(states, |states, patches| patches.decode(states))
    }

    /// Equation 3 before its arg max: `[batch * cells, vocabulary]`.
    pub fn logits(&self, state: &State) -> Tensor<2> {
        linear(self.features(state.high.clone()), self.head.val(), None, None, Precision::F32)
    }
}
