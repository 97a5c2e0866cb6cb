use burn::module::Param;
use burn::prelude::*;

/// Keeps a channel that never varies from being divided by 0.
const MIN_STD: f64 = 1e-5;

/// Each channel's mean and standard deviation. They are parameters, so that checkpoints hold them; freeze them.
#[derive(Module, Debug)]
pub struct Statistics {
    mean: Param<Tensor<2>>,
    spread: Param<Tensor<2>>,
}

impl Statistics {
    /// Mean 0 and standard deviation 1, which change nothing.
    pub fn new(channels: usize, device: &Device) -> Self {
        let [mean, spread] = [0.0, 1.0].map(|value| Param::from_tensor(Tensor::full([1, channels], value, device)));
        Self { mean, spread }
    }

    /// The statistics of `rows` `[n, channels]`.
    pub fn measuring(self, rows: Tensor<2>) -> Self {
        let mean = rows.clone().mean_dim(0);
        let spread = (rows - mean.clone()).square().mean_dim(0).sqrt().clamp_min(MIN_STD);
        Self { mean: self.mean.map(|_| mean), spread: self.spread.map(|_| spread) }
    }

    /// Whether they are still those of [`Self::new`].
    pub fn is_unmeasured(&self) -> bool {
        tacit_ops::read_scalar((self.mean.val().abs() + (self.spread.val() - 1.0).abs()).sum()) == 0.0
    }

    /// Rows `[n, channels]` with mean 0 and variance 1 in each channel.
    pub fn standardise(&self, rows: Tensor<2>) -> Tensor<2> {
        (rows - self.mean.val().without_autodiff()) / self.spread.val().without_autodiff()
    }

    /// The inverse of [`Self::standardise`].
    pub fn restore(&self, rows: Tensor<2>) -> Tensor<2> {
        rows * self.spread.val().without_autodiff() + self.mean.val().without_autodiff()
    }
}
