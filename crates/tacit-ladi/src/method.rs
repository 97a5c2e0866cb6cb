//! The three stages, the cold start's objective `λ L_FM + L_CE` (section 2.2), and inference.

use burn::prelude::*;
use rand::RngExt;
use tacit_backbone::Backbone;
use tacit_core::{
    Budget, Data, Decoding, Examination, Figures, Losses, Method, Prediction, Prompt, Result, RunningBatch, Sequence,
    Stage, Step, Streams, Token, View, noise_rows,
};
use tacit_diffusion::{Sampler, column, flow, guide};
use tacit_ops::gather_rows;
use tacit_rl::{Rollout, answered};

use crate::reasoner::{Bridge, Questions};
use crate::vae::chains;
use crate::writer::Writer;
use crate::{LadiConfig, Vae};

/// The name of the velocity's squared error.
pub const FLOW: &str = "flow";
/// The name of the answer's cross-entropy given its chain's block.
pub const ANSWER: &str = "answer";

/// A latent diffusion reasoner. Make one with [`LadiConfig::init`].
#[derive(Module, Debug)]
pub struct Ladi {
    pub(crate) backbone: Backbone,
    pub(crate) bridge: Bridge,
    vae: Vae,
    pub(crate) writer: Option<Writer>,
    #[module(skip)]
    pub(crate) config: LadiConfig,
}

impl LadiConfig {
    /// Gives `backbone` an auto-encoder and the layers that read and denoise its blocks, all initialised from `seed`.
    pub fn init(&self, backbone: Backbone, seed: u64) -> Result<Ladi> {
        let streams = Streams::new(seed).named("ladi");
        let vae = Vae::new(&backbone, self, streams.named("vae"))?;
        let bridge = Bridge::new(&backbone, self, streams);
        let writer = self.uncoupled.then(|| Writer::like(&backbone, &bridge));
        Ok(Ladi { bridge, vae, writer, backbone, config: self.clone() })
    }
}

impl Ladi {
    /// The auto-encoder, whose [`Vae::decode`] decodes a block to text.
    pub fn vae(&self) -> &Vae {
        &self.vae
    }

    /// A block `[slots * channels]` for each prompt, denoised from noise that follows from the seed and the prompt.
    ///
    /// Even at temperature 0 that noise is drawn. [`Decoding::guidance`] acts here and not on the answer.
    pub fn think(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Tensor<2>> {
        self.denoise(&self.ask(prompts, None)?, prompts, decoding, |_, _, _| {})
    }

    /// Answers each prompt from its row of `blocks`.
    pub fn answer_from(&self, prompts: &[Prompt], blocks: Tensor<2>, decoding: &Decoding) -> Result<Vec<Prediction>> {
        conclude(&self.ask_writer(prompts)?.map_or_else(|| self.ask(prompts, None), Ok)?, blocks, decoding)
    }

    pub(crate) fn ask(&self, prompts: &[Prompt], dropout: Option<Streams>) -> Result<Questions<'_>> {
        self.bridge.ask(&self.backbone, prompts, dropout)
    }

    /// `watch` sees each step's time, blocks and velocity.
    fn denoise(
        &self,
        questions: &Questions<'_>,
        prompts: &[Prompt],
        decoding: &Decoding,
        mut watch: impl FnMut(f64, &Tensor<2>, &Tensor<2>),
    ) -> Result<Tensor<2>> {
        decoding.check()?;
        self.backbone.generation_cache(0)?;
        let blanks: Vec<_> = prompts.iter().map(|prompt| prompt.blanked(self.backbone.vocabulary())).collect();
        let blanks = (decoding.guidance != 1.0).then(|| self.ask(&blanks, None)).transpose()?;
        let streams = Streams::new(decoding.seed).named("block");
        let rows = Prompt::numbered(prompts).into_iter().map(|prompt| prompt.streams(streams));
        let mut blocks = self.config.starting_noise(rows, &self.backbone.device());
        for (t, next) in self.config.intervals(self.config.eval_steps) {
            let mut velocity = questions.velocity(blocks.clone(), &[t], None)?;
            if let Some(blanks) = &blanks {
                velocity = guide(velocity, blanks.velocity(blocks.clone(), &[t], None)?, decoding.guidance);
            }
            watch(t, &blocks, &velocity);
            blocks = Sampler::Ode.step(t, next).mean(blocks, velocity);
        }
        Ok(blocks)
    }

    /// The batch's questions, of which the share `blank_questions` is blank. `None` if none is.
    fn ask_some_blanked(&self, batch: &[Sequence], rows: &[Streams], step: &Step<'_>) -> Result<Option<Questions<'_>>> {
        let is_blank =
            |row: &Streams| step.training && row.named("blank").rng().random_bool(self.config.blank_questions);
        let shown = |(sequence, row): (&Sequence, &Streams)| match is_blank(row) {
            true => sequence.prompt.blanked(self.backbone.vocabulary()),
            false => sequence.prompt.clone(),
        };
        let ask = || self.ask(&batch.iter().zip(rows).map(shown).collect::<Vec<_>>(), step.dropout(0));
        rows.iter().any(is_blank).then(ask).transpose()
    }

    fn cold_start(&self, batch: &[Sequence], step: &Step<'_>) -> Result<Losses> {
        let config = &self.config;
        let device = self.backbone.device();
        let draws = self.config.flow_draws;
        self.backbone.layouts(batch)?;
        let blocks = self.vae.valid().encode(&chains(batch))?.mean; // [batch, slots * channels]
        let questions = self.ask(&Sequence::prompts(batch), step.dropout(0))?;
        let rows: Vec<_> = batch.iter().enumerate().map(|(row, sequence)| step.of_row(row, sequence)).collect();

        let copies: Vec<_> = rows.iter().flat_map(|row| (0..draws as u64).map(|draw| row.at(draw))).collect();
        let time = |copy: &Streams| match config.regression {
            true => 1.0,
            false => flow::shifted(copy.named("time").rng().random(), config.time_shift),
        };
        let times: Vec<_> = copies.iter().map(time).collect();
        let noise = config.starting_noise(copies.iter().copied(), &device);
        let data = gather_rows(blocks.clone(), &(0..copies.len()).map(|copy| copy / draws).collect::<Vec<_>>());
        let noised = flow::noised(data.clone(), noise.clone(), &times);
        let blanked = self.ask_some_blanked(batch, &rows, step)?;
        let velocity = blanked.as_ref().unwrap_or(&questions).repeated(draws).velocity(
            noised,
            &times,
            step.dropout(1).map(|streams| streams.repeated(draws)),
        )?;

        // A denoised block is never exactly a chain's, so the answer learns from blocks that are a little off.
        let size = |row: &Streams| f64::from(step.training) * config.answer_noise * row.rng().random::<f64>();
        let sizes = column(&rows.iter().map(size).collect::<Vec<_>>(), &device);
        let blur = noise_rows(rows.iter().map(|row| row.named(ANSWER)), config.block_size(), &device) * sizes;
        let given = |(stem, sequence): (usize, &Sequence)| Rollout::given(stem, sequence.answer.clone());
        let answers: Vec<_> = batch.iter().enumerate().map(given).collect();
        let stems = questions.concluded(blur + blocks, step.dropout(2))?;
        let each = stems.score(&answers, None, 1.0, false)?.log_probabilities;

        let losses = Losses::default().with(FLOW, flow::loss(velocity, data, noise), copies.len());
        Ok(losses.with(ANSWER, each.clone().mean().neg(), each.dims()[0]).weighted(FLOW, config.flow_weight))
    }
}

fn conclude(questions: &Questions<'_>, blocks: Tensor<2>, decoding: &Decoding) -> Result<Vec<Prediction>> {
    let mut unguided = decoding.clone();
    unguided.guidance = 1.0;
    questions.concluded(blocks, None)?.answer(&unguided)
}

impl Method for Ladi {
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        match (step.stage, &answered(batch)[..]) {
            (2, _) if step.training => self.reinforce(batch, step),
            (_, []) => Ok(Losses::default()),
            (0, batch) => self.vae.loss(batch, step),
            (_, batch) => self.cold_start(batch, step),
        }
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        let questions = self.ask(prompts, None)?;
        let blocks = self.denoise(&questions, prompts, decoding, |_, _, _| {})?;
        conclude(&self.ask_writer(prompts)?.unwrap_or(questions), blocks, decoding)
    }

    fn running_batch(&self) -> Option<Box<dyn RunningBatch + '_>> {
        self.backbone.guided_batch(|prompts, decoding| {
            let questions = self.ask(prompts, None)?;
            let blocks = self.denoise(&questions, prompts, decoding, |_, _, _| {})?;
            self.ask_writer(prompts)?.unwrap_or(questions).concluded(blocks, None)?.into_continuation()
        })
    }

    fn budgets(&self) -> Vec<Budget> {
        let steps = Budget::new(Budget::EVALUATIONS, self.config.eval_steps, 1..=1000);
        (!self.config.regression).then_some(steps).into_iter().collect()
    }

    fn with_budget(mut self, _: &str, amount: usize) -> Self {
        self.config.eval_steps = amount;
        self
    }

    fn stages(&self) -> Vec<Stage> {
        let writer = self.writer.as_ref().map(|_| "writer");
        let vae = Stage::preparing("vae").freezing(["backbone", "bridge"].into_iter().chain(writer));
        let later = [Stage::new("cold_start"), self.config.policy.stage()];
        [vae].into_iter().chain(later.map(|stage| stage.freezing(["vae"].into_iter().chain(writer)))).collect()
    }

    /// A writer that is ready outlasts further training on rewards, but not another cold start.
    fn begin_stage(self, stage: usize, _: &dyn Data) -> Result<Self> {
        let is_rewarded = stage == 2;
        let changes = self.writer.is_some() && self.ready_writer().is_some() != is_rewarded;
        Ok(if changes { self.copied_to_writer(is_rewarded) } else { self })
    }

    fn thoughts(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Vec<Token>>> {
        self.vae.decode(self.think(prompts, decoding)?, decoding.max_tokens)
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        let prompts = std::slice::from_ref(&sequence.prompt);
        let mut labels = Vec::new();
        let mut guesses = Vec::new();
        self.denoise(&self.ask(prompts, None)?, prompts, decoding, |t, blocks, velocity| {
            labels.push(format!("t = {t:.2}"));
            guesses.push(Sampler::Ode.step(t, 0.0).mean(blocks.clone(), velocity.clone()));
        })?;
        let chains = self.vae.decode(Tensor::cat(guesses, 0), decoding.max_tokens)?;
        let rows = labels.into_iter().zip(chains.into_iter().map(|chain| chain.into_iter().map(Some).collect()));
        Ok(vec![View::Tokens("The block that each denoising step aims at, read as a chain", rows.collect())])
    }

    fn figures(&self, examination: &Examination<'_>) -> Result<Figures> {
        self.use_of_latents(examination)
    }
}
