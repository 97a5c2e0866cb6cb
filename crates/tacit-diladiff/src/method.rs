//! The four stages.

use std::collections::HashMap;

use burn::module::Param;
use burn::prelude::*;
use tacit_backbone::Backbone;
use tacit_core::parameters::{self, Flat};
use tacit_core::{
    Budget, Data, Decoding, Figures, Losses, Method, Prediction, Prompt, Result, Sequence, Stage, Step, Streams, View,
    require,
};
use tacit_diffusion::Statistics;
use tacit_ops::gather_rows;

use crate::autoencoder::{Bridge, Perceiver};
use crate::prior::Denoiser;
use crate::{DiladiffConfig, Mdlm, MdlmConfig};

/// The name of the prior's loss.
pub const LATENT: &str = "latent";
/// The name of the student's.
pub const MEAN_FLOW: &str = "mean_flow";
/// The names of the stages, in order. Each needs the one before.
pub const STAGES: [&str; 4] = ["masked", "autoencoder", "prior", "distillation"];
/// Training sequences that statistics are measured on, and how many of them go through a network at once.
const MEASURED: [u64; 2] = [1024, 64];

/// A masked diffusion model with a latent. Make one with [`DiladiffConfig::init`].
///
/// Its masked model's weights have the names that they have in an [`Mdlm`], so a run of one can start this.
#[derive(Module, Debug)]
pub struct Diladiff {
    backbone: Backbone,
    mask: Param<Tensor<2>>,
    /// The masked model as the first stage left it, where no text encoder gives the features.
    reader: Option<Mdlm>,
    feature_statistics: Statistics,
    pub(crate) perceiver: Perceiver,
    pub(crate) bridge: Bridge,
    pub(crate) latent_statistics: Statistics,
    prompt_encoder: Option<Perceiver>,
    pub(crate) teacher: Denoiser,
    pub(crate) student: Denoiser,
    /// The last stage that has begun.
    stage: Param<Tensor<1>>,
    #[module(skip)]
    masked: MdlmConfig,
    #[module(skip)]
    pub(crate) config: DiladiffConfig,
}

impl DiladiffConfig {
    /// Gives a masked model, trained or not, the other parts, which follow from `seed`.
    pub fn init(&self, masked: Mdlm, seed: u64) -> Result<Diladiff> {
        self.check()?;
        let device = masked.backbone.device();
        let streams = Streams::new(seed).named("diladiff");
        let length = masked.config.length;
        let width = masked.backbone.config().width;
        let features = [length, if self.feature_width == 0 { width } else { self.feature_width }];
        require!(
            !(self.prompted && masked.config.running_text),
            "plain text has no prompt for the prior to read; set diladiff.prompted = false"
        );
        let [teacher, student] =
            [false, true].map(|is_student| Denoiser::new(self, is_student, streams.named("prior"), &device));
        Ok(Diladiff {
            reader: (self.feature_width == 0).then(|| parameters::renewed(masked.clone())),
            feature_statistics: Statistics::new(features[1], &device),
            perceiver: Perceiver::new(self, features, streams.named("perceiver"), &device),
            bridge: Bridge::new(self, &masked.backbone, length, streams.named("bridge")),
            latent_statistics: Statistics::new(self.slots * self.channels, &device),
            prompt_encoder: self
                .prompted
                .then(|| Perceiver::new(self, [length, width], streams.named("prompt"), &device)),
            teacher,
            student,
            stage: Param::from_tensor(Tensor::zeros([1], &device)),
            backbone: masked.backbone,
            mask: masked.mask,
            masked: masked.config,
            config: self.clone(),
        })
    }
}

/// `to`, with each weight that `from` has under the same name.
fn copied<M: Module>(from: &impl Module, to: M) -> M {
    let mut weights: HashMap<String, Flat> = parameters::values(from).into_iter().collect();
    parameters::map(to, |name, old| weights.remove(name).unwrap_or(old))
}

impl Diladiff {
    /// The decoder without its attention to the latent.
    pub fn masked(&self) -> Mdlm {
        Mdlm { backbone: self.backbone.clone(), mask: self.mask.clone(), config: self.masked.clone() }
    }

    /// The index in [`STAGES`] of the last stage that has begun.
    pub fn stage(&self) -> usize {
        tacit_ops::read_scalar(self.stage.val()).round() as usize
    }

    pub(crate) fn require_stage(&self, stage: usize, purpose: &str) -> Result<()> {
        require!(self.stage() >= stage, "{purpose} needs the stage {0}; train {0} first", STAGES[stage]);
        Ok(())
    }

    /// The frozen features of each text, concatenated, `[places, width]`, and how many each has.
    fn features(&self, batch: &[Sequence]) -> Result<(Tensor<2>, Vec<usize>)> {
        let width = self.config.feature_width;
        let length = self.masked.length;
        if let Some(reader) = &self.reader {
            let canvases = batch.iter().map(|sequence| reader.filled(sequence)).collect::<Result<Vec<_>>>()?;
            let states =
                reader.valid().states(&canvases, |row, place| place + length >= canvases[row].len(), None, None)?;
            return Ok((states, vec![length; batch.len()]));
        }
        let all: Vec<_> = batch
            .iter()
            .filter_map(|sequence| sequence.features.as_ref())
            .filter(|it| it.shape()[1] == width)
            .collect();
        require!(
            !all.is_empty() && all.len() == batch.len(),
            "diladiff needs features of size {width} for each text; give the data such a text encoder"
        );
        let values = all.iter().map(|features| features.values()).collect::<Vec<_>>().concat();
        let rows =
            Tensor::<1>::from_data(&values[..], &self.backbone.device().without_autodiff()).reshape([-1, width as i64]);
        Ok((rows, all.iter().map(|features| features.shape()[0]).collect()))
    }

    /// The Perceiver's latents. With `draws`, the features are corrupted first.
    fn encode_with(&self, perceiver: &Perceiver, batch: &[Sequence], draws: Option<&[Streams]>) -> Result<Tensor<2>> {
        let (rows, lengths) = self.features(batch)?;
        let longest = lengths.iter().copied().max().unwrap_or(0);
        let mut picks = Vec::new();
        let mut first = 0;
        for &length in &lengths {
            picks.extend((0..longest).map(|place| first + place.min(length - 1)));
            first += length;
        }
        let features = gather_rows(self.feature_statistics.standardise(rows), &picks).reshape([
            batch.len() as i64,
            longest as i64,
            -1,
        ]);
        Ok(perceiver.forward(
            draws.iter().fold(features, |features, draws| self.config.corrupt_features(features, draws)),
            &lengths,
        ))
    }

    /// What a prompted prior knows of each prompt, `[prompts, slots · channels]`. It is encoded from the frozen masked
    /// model's states where the answer will stand.
    pub(crate) fn prompt_codes(&self, prompts: &[Prompt]) -> Result<Option<Tensor<2>>> {
        let Some(encoder) = &self.prompt_encoder else { return Ok(None) };
        let reader = self.reader.clone().unwrap_or_else(|| self.masked()).valid();
        let canvases = prompts.iter().map(|prompt| reader.blank(prompt)).collect::<Result<Vec<_>>>()?;
        let states = reader.states(&canvases, |row, place| canvases[row][place].is_none(), None, None)?;
        let length = self.masked.length;
        let states = states.reshape([prompts.len() as i64, length as i64, -1]);
        Ok(Some(encoder.forward(states, &vec![length; prompts.len()])))
    }

    /// Each text's latent `[batch, slots · channels]`, as the decoder reads it.
    pub fn encode(&self, batch: &[Sequence]) -> Result<Tensor<2>> {
        self.require_stage(1, "a text's latent")?;
        // A text encoder would read more than the decoder can write.
        let masked = self.masked();
        batch.iter().try_for_each(|sequence| masked.filled(sequence).map(drop))?;
        self.encode_with(&self.perceiver.valid(), batch, None)
    }

    /// Equation 8 by algorithm 1.
    fn reconstruction(&self, batch: &[Sequence], step: &Step<'_>, draws: &[Streams]) -> Result<Losses> {
        let branch = |name| draws.iter().map(|draw| draw.named(name)).collect::<Vec<_>>();
        let mut latents =
            self.encode_with(&self.perceiver, batch, step.training.then(|| branch("features")).as_deref())?;
        let mut masked = self.masked();
        if step.training {
            latents = self.config.corrupt_latents(latents, &branch("latents"));
            masked = if step.progress < self.config.decoder_delay { masked.valid() } else { masked };
        }
        masked.losses(batch, step, Some(&self.bridge.given(latents)))
    }

    fn measure(data: &dyn Data, rows: impl Fn(&[Sequence]) -> Result<Tensor<2>>) -> Result<Tensor<2>> {
        let parts = (0..MEASURED[0])
            .step_by(MEASURED[1] as usize)
            .map(|first| rows(&data.training(first..first + MEASURED[1])?));
        Ok(Tensor::cat(parts.collect::<Result<_>>()?, 0))
    }
}

impl Method for Diladiff {
    /// In evaluation, a model that stopped at an earlier stage gives that stage's loss.
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let stage = if step.training { step.stage } else { step.stage.min(self.stage()) };
        let draws: Vec<_> =
            batch.iter().enumerate().map(|(row, sequence)| step.of_row(row, sequence).named(LATENT)).collect();
        let latents = || {
            self.encode_with(&self.perceiver.valid(), batch, None)
                .map(|latents| self.latent_statistics.standardise(latents))
        };
        let codes = || self.prompt_codes(&Sequence::prompts(batch));
        let (name, loss) = match stage {
            0 => return self.masked().losses(batch, step, None),
            1 => return self.reconstruction(batch, step, &draws),
            2 => (LATENT, self.teacher.given(codes()?).loss(latents()?, &self.config, &draws)),
            _ => {
                let codes = codes()?;
                let [teacher, student] = [&self.teacher, &self.student].map(|denoiser| denoiser.given(codes.clone()));
                (MEAN_FLOW, self.config.mean_flow_loss([&teacher, &student], latents()?, &draws, step.progress))
            }
        };
        let losses = Losses::default().with(name, loss, batch.len());
        // MeanFlow's target moves with the student, so its loss must not choose the best checkpoint.
        Ok(if step.training { losses } else { losses.weighted(MEAN_FLOW, 0.0) })
    }

    fn predict(&self, prompts: &[Prompt], decoding: &Decoding) -> Result<Vec<Prediction>> {
        if self.stage() == 0 && self.config.prior == crate::PriorKind::Latest {
            return self.masked().predict(prompts, decoding);
        }
        self.decode(prompts, self.draw_latents(prompts, decoding.seed)?, decoding)
    }

    fn budgets(&self) -> Vec<Budget> {
        self.masked().budgets()
    }

    fn with_budget(mut self, _: &str, amount: usize) -> Self {
        self.masked.decode_steps = amount;
        self
    }

    fn views(&self, sequence: &Sequence, decoding: &Decoding) -> Result<Vec<View>> {
        if self.stage() == 0 {
            return self.masked().views(sequence, decoding);
        }
        let latent = self.draw_latents(std::slice::from_ref(&sequence.prompt), decoding.seed)?;
        Ok(vec![self.masked().trajectory(&sequence.prompt, decoding, Some(&self.bridge.given(latent)))?])
    }

    fn stages(&self) -> Vec<Stage> {
        let trained: [&[&str]; 4] =
            [&["backbone", "mask"], &["backbone", "perceiver", "bridge"], &["teacher", "prompt_encoder"], &["student"]];
        let names: Vec<_> = parameters::trainable(self).into_iter().map(|(name, _)| name).collect();
        let stage = |(index, parts): (usize, &[&str])| {
            let learns = |name: &str| {
                parts.iter().any(|part| parameters::is_within(name, part)) && (index == 0 || name != "backbone.tokens")
            };
            Stage::preparing(STAGES[index]).freezing(names.iter().map(String::as_str).filter(|name| !learns(name)))
        };
        trained.into_iter().enumerate().map(stage).collect()
    }

    fn begin_stage(mut self, stage: usize, data: &dyn Data) -> Result<Self> {
        self.require_stage(stage.saturating_sub(1), &format!("the stage {}", STAGES[stage]))?;
        match stage {
            // When the auto-encoder continues training, it keeps the features that it was trained on.
            1 if self.stage() == 0 => {
                self.reader = self.reader.take().map(|reader| copied(&self.masked(), reader));
                let features = Self::measure(data, |batch| Ok(self.features(batch)?.0))?;
                self.feature_statistics = self.feature_statistics.measuring(features);
            }
            2 => {
                let latents = Self::measure(data, |batch| self.encode(batch))?;
                self.latent_statistics = self.latent_statistics.measuring(latents);
            }
            3 if self.stage() == 2 => self.student = copied(&self.teacher, self.student),
            _ => {}
        }
        Ok(Self { stage: self.stage.map(|old| old.full_like(stage as f32)), ..self })
    }

    fn probe(&self, sequences: &[Sequence], batch_size: usize) -> Result<Figures> {
        if self.stage() == 0 { Ok(Figures::new()) } else { self.recovery(sequences, batch_size) }
    }
}
