//! Equations 8 and 9: a small classifier of noisy plans, whose gradient steers them.

use burn::prelude::*;
use burn::tensor::activation::log_softmax;
use rand::RngExt;
use tacit_backbone::{Linear, Precision::F32};
use tacit_core::{
    Decoding, Error, Features, Losses, Method, Prediction, Prompt, Result, Sequence, Stage, Step, Streams, noise_rows,
    parameters, require, require_within,
};
use tacit_diffusion::{Statistics, TimeEmbedding, Transformer, TransformerConfig, projection};

use crate::StarLdm;
use crate::method::{SCHEDULE, embeddings, stacked};

/// The name of the classifier's cross-entropy.
pub const LABEL: &str = "label";

/// Classifies plans at any noise level. Make one with [`StarLdm::classifier`], and train it like any method, on
/// sequences with [features](Sequence::features) whose [class](Prompt::class) is their label.
#[derive(Module, Debug)]
pub struct Classifier {
    statistics: Statistics,
    time: TimeEmbedding,
    input: Linear,
    blocks: Transformer,
    head: Linear,
    #[module(skip)]
    labels: Vec<String>,
    #[module(skip)]
    channels: usize,
}

/// Where a plan is steered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Direction<'a> {
    /// To this label.
    Toward(&'a str),
    /// To any other.
    Away(&'a str),
}

#[derive(Clone, Debug)]
pub(crate) struct Steering {
    classifier: Classifier,
    wanted: Vec<usize>,
    pub strength: f64,
}

impl Steering {
    /// The log-probability of any wanted label, for each row: `[n]`.
    pub fn log_probability(&self, noisy: Tensor<2>, times: &[f64]) -> Tensor<1> {
        let all = self.classifier.log_probabilities(noisy, times);
        let wanted = Tensor::cat(self.wanted.iter().map(|&label| all.clone().narrow(1, label, 1)).collect(), 1);
        // Log-sum-exp, which does not underflow.
        (wanted.clone() - log_softmax(wanted, 1)).mean_dim(1).squeeze_dim(1)
    }
}

impl StarLdm {
    /// An untrained classifier of this model's plans, with `layers` blocks of hidden size `width`. The paper has 4 of
    /// 768.
    pub fn classifier(&self, labels: Vec<String>, [layers, width]: [usize; 2], seed: u64) -> Result<Classifier> {
        require!((2..=1000).contains(&labels.len()), "there are {} labels; give 2 to 1000", labels.len());
        let shape = TransformerConfig::new(layers, width, 1);
        let streams = Streams::new(seed).named("classifier");
        let device = self.backbone.device().autodiff();
        let channels = self.config.channels;
        shape.check("classifier")?;
        Ok(Classifier {
            statistics: self.statistics.valid().train(),
            time: TimeEmbedding::new(width, 1.0, streams.named("time"), &device),
            input: projection([width, channels], 0.3, streams.named("input"), &device),
            blocks: shape.init(1, streams, &device),
            head: projection([labels.len(), width], 0.0, streams, &device),
            labels,
            channels,
        })
    }

    /// Turns on classifier guidance: plans follow the classifier's gradient, times `strength`.
    #[doc(alias = "classifier guidance")]
    pub fn steered(self, classifier: &Classifier, direction: Direction<'_>, strength: f64) -> Result<Self> {
        require_within!("the strength", strength, 0.0..=1000.0);
        let numbers =
            |statistics| parameters::values(statistics).into_iter().map(|(_, flat)| tacit_ops::read(flat.values));
        require!(
            numbers(&classifier.statistics).eq(numbers(&self.statistics)),
            "the classifier was made for another model's plans; train one for this model"
        );
        let (Direction::Toward(name) | Direction::Away(name)) = direction;
        let label = classifier.index_of(name)?;
        let is_toward = matches!(direction, Direction::Toward(_));
        let wanted = (0..classifier.labels.len()).filter(|&other| (other == label) == is_toward).collect();
        Ok(Self { steering: Some(Steering { classifier: classifier.valid(), wanted, strength }), ..self })
    }

    /// Whether it came from [`steered`](Self::steered).
    pub fn is_steered(&self) -> bool {
        self.steering.is_some()
    }

    /// For each finished text's embedding, the classifier's log-probability of where this model is steered.
    pub fn favour(&self, texts: &[Features]) -> Result<Vec<f32>> {
        let steering = self.steering.as_ref();
        let steering =
            steering.ok_or_else(|| Error::Input("this model has no classifier; call `steered` first".into()))?;
        let texts: Vec<_> = texts.iter().map(Some).collect();
        let plans = self.statistics.standardise(stacked(&texts, self.config.channels, &self.backbone.device())?);
        Ok(tacit_ops::read(steering.log_probability(plans, &vec![0.0; texts.len()])))
    }
}

impl Classifier {
    fn index_of(&self, label: &str) -> Result<usize> {
        let unknown = || Error::Input(format!("the label {label:?} is not trained; use one of {:?}", self.labels));
        self.labels.iter().position(|known| known == label).ok_or_else(unknown)
    }

    /// `[n, labels]`, for standardised plans under noise.
    pub fn log_probabilities(&self, noisy: Tensor<2>, times: &[f64]) -> Tensor<2> {
        let time = self.time.forward(times, &noisy.device().without_autodiff());
        let states = self.blocks.forward(self.input.forward(noisy, None, F32).unsqueeze_dim(1), time);
        log_softmax(self.head.forward(states.squeeze_dim::<2>(1), None, F32), 1)
    }
}

impl Method for Classifier {
    /// In evaluation, the term `clean_error` is the fraction of plans without noise that get a wrong label.
    fn loss(&self, batch: &[Sequence], step: &mut Step<'_>) -> Result<Losses> {
        let device = self.devices().remove(0).without_autodiff();
        let plans = self.statistics.standardise(embeddings(batch, self.channels, &device)?);
        let labels = batch.iter().map(|sequence| Ok(self.index_of(&sequence.prompt.class)? as i32));
        let labels =
            Tensor::<1, Int>::from_data(&labels.collect::<Result<Vec<_>>>()?[..], &device).unsqueeze_dim::<2>(1);
        let draws: Vec<_> = batch.iter().enumerate().map(|(row, sequence)| step.of_row(row, sequence)).collect();
        let times: Vec<f64> = draws.iter().map(|draw| draw.named("time").rng().random()).collect();
        let noisy = SCHEDULE.levels(&times).noised(plans.clone(), noise_rows(draws, self.channels, &device));
        let loss = self.log_probabilities(noisy, &times).gather(1, labels.clone()).mean().neg();
        let losses = Losses::default().with(LABEL, loss, batch.len());
        if step.training {
            return Ok(losses);
        }
        let wrong = self.log_probabilities(plans, &vec![0.0; batch.len()]).argmax(1).not_equal(labels).float().mean();
        Ok(losses.with("clean_error", wrong, batch.len()).weighted("clean_error", 0.0))
    }

    fn predict(&self, _: &[Prompt], _: &Decoding) -> Result<Vec<Prediction>> {
        Err(Error::Input("a classifier of plans writes no text; steer a model with it".into()))
    }

    fn stages(&self) -> Vec<Stage> {
        vec![Stage::preparing("train").freezing(["statistics"])]
    }
}
