use burn::prelude::*;

use crate::Streams;

/// A batch of `n` diagonal Gaussians.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Gaussian {
    /// `μ`, `[n, channels]`.
    pub mean: Tensor<2>,
    /// `log σ²`, `[n, channels]`.
    pub log_variance: Tensor<2>,
}

impl Gaussian {
    /// Pairs means with their log-variances.
    ///
    /// # Panics
    /// If their shapes differ.
    pub fn new(mean: Tensor<2>, log_variance: Tensor<2>) -> Self {
        assert_eq!(mean.dims(), log_variance.dims());
        Self { mean, log_variance }
    }

    /// `μ + ε σ`, for noise `ε` `[n, channels]`.
    pub fn sample(&self, noise: Tensor<2>) -> Tensor<2> {
        self.mean.clone() + noise * (self.log_variance.clone() * 0.5).exp()
    }

    /// `KL(self ‖ other)`, summed over channels and averaged over slots; `[1]`.
    #[doc(alias = "kl_divergence")]
    pub fn divergence_from(&self, other: &Self) -> Tensor<1> {
        let gap = self.log_variance.clone() - other.log_variance.clone();
        let shift = (self.mean.clone() - other.mean.clone()).square() * other.log_variance.clone().neg().exp();
        (gap.clone().exp() + shift - gap - 1.0).sum_dim(1).mean() * 0.5
    }

    /// The same distribution, through which no gradient flows.
    pub fn detached(&self) -> Self {
        Self::new(self.mean.clone().detach(), self.log_variance.clone().detach())
    }
}

/// Noise at least this wide is generated on the device, so that a GPU does not wait for the CPU.
const WIDE: usize = 1 << 15;

/// Standard normal noise `[rows, width]`. Each row has its own seed, and every device gives the same values.
#[doc(alias = "randn")]
pub fn noise_rows(rows: impl IntoIterator<Item = Streams>, width: usize, device: &Device) -> Tensor<2> {
    if width >= WIDE {
        return tacit_ops::normal_rows(&rows.into_iter().map(Streams::key).collect::<Vec<_>>(), width, device);
    }
    let draws: Vec<f32> = rows.into_iter().flat_map(|streams| streams.normals().take(width)).collect();
    let rows = draws.len() / width;
    Tensor::from_data(TensorData::new(draws, [rows, width]), device)
}
