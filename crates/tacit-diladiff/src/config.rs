use serde::{Deserialize, Serialize};
use tacit_core::{Result, require, require_within};
use tacit_diffusion::{Schedule, TransformerConfig};

/// The settings of [`Mdlm`](crate::Mdlm).
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct MdlmConfig {
    /// The length of a text in tokens. A shorter one is padded with end tokens. It has no default: 0 is refused.
    pub length: usize,
    /// Whether the data is plain text, so that the prompt is the start of the text and is learned with it. If not, the
    /// text follows the prompt. Default false.
    pub running_text: bool,
    /// Whether training weights a token's loss by 1 / t, as the ELBO does. Default false.
    pub bound_weight: bool,
    /// Denoising steps, each a forward pass, that generate a text. Default 16.
    pub decode_steps: usize,
    /// The order in which tokens are unmasked. Default `random`.
    pub order: Order,
}

/// Which tokens a denoising step unmasks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Order {
    /// Ancestral sampling: each masked token with the same probability.
    Random,
    /// An equal number in each step: those whose sampled token has the highest probability.
    Confidence,
}

impl Default for MdlmConfig {
    fn default() -> Self {
        Self { length: 0, running_text: false, bound_weight: false, decode_steps: 16, order: Order::Random }
    }
}

/// The settings of [`Diladiff`](crate::Diladiff), beside those of its masked model. They default to the paper's, except
/// for sizes and step counts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DiladiffConfig {
    /// The number of vectors in a latent. Default 8; the paper has half the text's length.
    pub slots: usize,
    /// The dimension of each. Default 16.
    #[doc(alias = "latent_dim")]
    pub channels: usize,
    /// The dimension of a text encoder's [features](tacit_core::Sequence::features). Default 0: the features are the
    /// final hidden states of the masked model, frozen after its own stage.
    pub feature_width: usize,
    /// The size of the Perceiver encoder. Default 2 layers of width 64.
    pub perceiver: TransformerConfig,
    /// The fraction of feature values that are zeroed, in half of the examples. Default 0.7.
    pub feature_mask: f64,
    /// The standard deviation of the noise on the features of the other half. Default 0.5.
    pub feature_noise: f64,
    /// The fraction of latent values that are zeroed, in half of the examples. Default 0.7.
    pub latent_mask: f64,
    /// The fraction of the other half whose latent is replaced by noise. Default 0.75.
    pub latent_dropout: f64,
    /// The fraction of the auto-encoder's stage during which the masked model is frozen and waits for the encoder.
    /// Default 0.05.
    pub decoder_delay: f64,
    /// The size of the prior and its student. Default 3 layers of width 64.
    pub denoiser: TransformerConfig,
    /// Whether they read the prompt, as they must to answer questions. Default false, as in the paper.
    pub prompted: bool,
    /// The noise schedule. Default `shifted`.
    pub schedule: ScheduleKind,
    /// The schedule's `d`. Default 10.
    pub schedule_factor: f64,
    /// The fraction of examples on which a denoiser is given its own earlier prediction. Default 0.5.
    pub self_conditioning: f64,
    /// The mean of the logits of MeanFlow's two times, whose standard deviation is 1. Default -1.
    pub time_mean: f64,
    /// The fraction of examples whose two times are equal. Default 0.25.
    pub equal_times: f64,
    /// Added to the norm that MeanFlow's squared error is divided by. Default 5.
    pub norm_offset: f64,
    /// The fraction of the stage over which the tangent's weight rises to 1. Default 0.4.
    pub tangent_warm_up: f64,
    /// Which model samples the latent. Default `latest`.
    pub prior: PriorKind,
    /// Its sampling steps. Default 0: 5 for the student and 50 for the teacher.
    pub latent_steps: usize,
    /// `γ` of the student: 0 follows the ODE, and 1 goes to the data and back at each step. Default 0.8.
    pub gamma: f64,
    /// The same for the teacher. Default 0.
    pub teacher_gamma: f64,
}

/// Which interpretation of equation 33 gives the noise schedule.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum ScheduleKind {
    /// `-2 log(d tan(π t / 2))`, which favours high noise, as the paper's text says.
    Shifted,
    /// `-d log tan(π t / 2)`, as it is printed.
    Printed,
}

/// Which model samples the latent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum PriorKind {
    /// The last of the others that is trained.
    Latest,
    /// Gaussian noise, which the decoder has learned to ignore.
    Noise,
    /// The diffusion prior.
    Teacher,
    /// Its distilled student.
    Student,
}

impl Default for DiladiffConfig {
    fn default() -> Self {
        Self {
            slots: 8,
            channels: 16,
            feature_width: 0,
            perceiver: TransformerConfig::new(2, 64, 4),
            feature_mask: 0.7,
            feature_noise: 0.5,
            latent_mask: 0.7,
            latent_dropout: 0.75,
            decoder_delay: 0.05,
            denoiser: TransformerConfig::new(3, 64, 4),
            prompted: false,
            schedule: ScheduleKind::Shifted,
            schedule_factor: 10.0,
            self_conditioning: 0.5,
            time_mean: -1.0,
            equal_times: 0.25,
            norm_offset: 5.0,
            tangent_warm_up: 0.4,
            prior: PriorKind::Latest,
            latent_steps: 0,
            gamma: 0.8,
            teacher_gamma: 0.0,
        }
    }
}

impl DiladiffConfig {
    pub(crate) fn check(&self) -> Result<()> {
        require_within!("diladiff.slots", self.slots, 1..=4096);
        require_within!("diladiff.channels", self.channels, 2..=4096);
        require_within!("diladiff.feature_width", self.feature_width, 0..=16_384);
        require_within!("diladiff.schedule_factor", self.schedule_factor, 0.1..=20.0);
        require_within!("diladiff.norm_offset", self.norm_offset, 1e-6..=1e6);
        require_within!("diladiff.latent_steps", self.latent_steps, 0..=5000);
        require!(self.time_mean.abs() <= 5.0, "diladiff.time_mean is {}; use a value from -5 to 5", self.time_mean);
        for (key, share) in [
            ("feature_mask", self.feature_mask),
            ("feature_noise", self.feature_noise),
            ("latent_mask", self.latent_mask),
            ("latent_dropout", self.latent_dropout),
            ("decoder_delay", self.decoder_delay),
            ("self_conditioning", self.self_conditioning),
            ("equal_times", self.equal_times),
            ("tangent_warm_up", self.tangent_warm_up),
            ("gamma", self.gamma),
            ("teacher_gamma", self.teacher_gamma),
        ] {
            require_within!(format!("diladiff.{key}"), share, 0.0..=1.0);
        }
        self.perceiver.check("diladiff.perceiver")?;
        self.denoiser.check("diladiff.denoiser")
    }

    pub(crate) fn schedule(&self) -> Schedule {
        match self.schedule {
            ScheduleKind::Shifted => Schedule::shifted(self.schedule_factor),
            ScheduleKind::Printed => Schedule::warped(self.schedule_factor),
        }
    }
}
