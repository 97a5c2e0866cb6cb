use burn::prelude::*;
use tacit_backbone::{Linear, Precision};
use tacit_core::Streams;
use tacit_ops::gelu;

const FREQUENCIES: usize = 16;
/// The highest frequency of the sinusoids, in radians per unit of time. The lowest is 1.
const MAX_FREQUENCY: f64 = 100.0;

/// One number for each row, as `[n, 1]`.
pub fn column(values: &[f64], device: &Device) -> Tensor<2> {
    let values: Vec<f32> = values.iter().map(|&value| value as f32).collect();
    Tensor::<1>::from_data(&values[..], device).unsqueeze_dim(1)
}

/// Turns a time into a vector: sines and cosines, then a two-layer MLP.
#[doc(alias = "timestep embedding")]
#[derive(Module, Debug)]
pub struct TimeEmbedding {
    up: Linear,
    down: Linear,
}

impl TimeEmbedding {
    /// An embedding of size `width`, whose values start with a magnitude near `std`.
    pub fn new(width: usize, std: f64, streams: Streams, device: &Device) -> Self {
        Self {
            up: Linear::new(
                [width, 2 * FREQUENCIES],
                true,
                (FREQUENCIES as f64).powf(-0.5),
                streams.named("up"),
                device,
            ),
            down: Linear::new([width, width], true, std / (width as f64).sqrt(), streams.named("down"), device),
        }
    }

    /// `[times, width]`.
    pub fn forward(&self, times: &[f64], device: &Device) -> Tensor<2> {
        let frequencies = (0..FREQUENCIES).map(|index| MAX_FREQUENCY.powf(index as f64 / (FREQUENCIES - 1) as f64));
        let waves =
            |&time: &f64| frequencies.clone().flat_map(move |frequency| <[f64; 2]>::from((time * frequency).sin_cos()));
        let waves: Vec<f32> = times.iter().flat_map(waves).map(|value| value as f32).collect();
        let waves = Tensor::<2>::from_data(TensorData::new(waves, [times.len(), 2 * FREQUENCIES]), device);
        self.down.forward(gelu(self.up.forward(waves, None, Precision::F32)), None, Precision::F32)
    }
}
