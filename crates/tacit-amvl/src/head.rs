//! From hidden states to a distribution over latents, and from latents back to input vectors.

use burn::module::Param;
use burn::prelude::*;
use tacit_backbone::{Linear, Precision};
use tacit_core::{Gaussian, Result, Streams};
use tacit_ops::{rms_norm, softplus, swiglu};

use crate::AmvlConfig;

const NORM_EPSILON: f32 = 1e-6;
/// The KL divides by a variance.
const MIN_LOG_VARIANCE: f64 = -20.0;

/// The variational head that prior and posterior share, and the projection from latents to input embeddings.
#[derive(Module, Debug)]
pub struct Head {
    norm: Param<Tensor<1>>,
    gate: Linear,
    up: Linear,
    mean: Linear,
    log_variance: Option<Linear>,
    injector: Linear,
    #[module(skip)]
    max_log_variance: f64,
    #[module(skip)]
    smooth_cap: bool,
    #[module(skip)]
    start_log_variance: f64,
}

impl AmvlConfig {
    /// A head for hidden size `width`, in a model whose embeddings have the standard deviation `embedding_std`.
    pub fn new_head(&self, width: usize, embedding_std: f64, seed: u64, device: &Device) -> Result<Head> {
        self.check()?;
        let layer = |name, dims: [usize; 2], gain: f64| {
            Linear::new(
                dims,
                false,
                gain / (dims[1] as f64).sqrt(),
                Streams::new(seed).named("head").named(name),
                device,
            )
        };
        // Samples of the standard normal are projected to the magnitude of an embedding.
        Ok(Head {
            norm: Param::from_tensor(Tensor::ones([width], device)),
            gate: layer("gate", [width, width], 1.0),
            up: layer("up", [width, width], 1.0),
            mean: layer("mean", [self.channels, width], 0.1),
            log_variance: (!self.deterministic).then(|| layer("log_variance", [self.channels, width], 0.1)),
            injector: layer("injector", [width, self.channels], embedding_std),
            max_log_variance: self.max_log_variance,
            smooth_cap: self.smooth_cap,
            start_log_variance: self.start_log_variance,
        })
    }
}

impl Head {
    /// Equation 8: `[μ, log σ²] = W_out SwiGLU(RMSNorm(H))`, for final hidden states `[n, width]`.
    pub fn distribution(&self, hidden: Tensor<2>) -> Gaussian {
        let normed = rms_norm(hidden, self.norm.val(), NORM_EPSILON);
        let inner = swiglu(apply(&self.gate, normed.clone()), apply(&self.up, normed)); // [n, width]
        let mean = apply(&self.mean, inner.clone()); // [n, channels]
        let learned = |layer| self.bounded(apply(layer, inner) + self.start_log_variance);
        let log_variance = self.log_variance.as_ref().map_or_else(|| mean.zeros_like(), learned);
        Gaussian::new(mean, log_variance)
    }

    fn bounded(&self, log_variance: Tensor<2>) -> Tensor<2> {
        let cap = self.max_log_variance;
        let softened = if self.smooth_cap { cap - softplus(cap - log_variance) } else { log_variance };
        softened.clamp(MIN_LOG_VARIANCE, cap)
    }

    /// Latents `[n, channels]` as input vectors `[n, width]`.
    pub fn inject(&self, latents: Tensor<2>) -> Tensor<2> {
        apply(&self.injector, latents)
    }
}

/// Always in f32: a KL takes small differences of these.
fn apply(layer: &Linear, x: Tensor<2>) -> Tensor<2> {
    layer.forward(x, None, Precision::F32)
}
