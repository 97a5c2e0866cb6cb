//! Flow matching on straight paths: `x_t = (1 - t) data + t noise`, whose velocity is `noise - data`.

use burn::prelude::*;

use crate::column;

/// `x_t` for each row of `[n, channels]`, at that row's time.
#[doc(alias = "add_noise")]
pub fn noised(data: Tensor<2>, noise: Tensor<2>, times: &[f64]) -> Tensor<2> {
    let times = column(times, &data.device());
    data.clone() + (noise - data) * times
}

/// The mean squared error `[1]` of a predicted velocity `[n, channels]`.
pub fn loss(velocity: Tensor<2>, data: Tensor<2>, noise: Tensor<2>) -> Tensor<1> {
    (velocity - (noise - data)).square().mean()
}

/// The start and end of each of `steps` equal steps from 1 to 0.
pub fn intervals(steps: usize) -> impl Iterator<Item = (f64, f64)> + Clone {
    (0..steps).rev().map(move |step| ((step + 1) as f64 / steps as f64, step as f64 / steps as f64))
}

/// Moves a time toward the noise if `shift` is above 1. The ends stay where they are.
pub fn shifted(time: f64, shift: f64) -> f64 {
    shift * time / (shift * time + (1.0 - time))
}
