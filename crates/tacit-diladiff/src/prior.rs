//! Appendix C.2: diffusion of standardised latents, which are rows `[batch, slots · channels]`.

use burn::prelude::*;
use rand::RngExt;
use tacit_backbone::{Linear, Precision::F32};
use tacit_core::Streams;
use tacit_diffusion::{Schedule, TimeEmbedding, Transformer, column, flow, projection};

use crate::DiladiffConfig;

/// Lowers the frequencies of the time embedding, whose derivative is part of MeanFlow's target.
const TIME_SCALE: f64 = 0.2;

/// Predicts the clean latent. The student's prediction is the one with which a single step covers the `gap` in time.
#[derive(Module, Debug)]
pub struct Denoiser {
    time: TimeEmbedding,
    gap: Option<TimeEmbedding>,
    input: Linear,
    earlier: Linear,
    prompt_input: Option<Linear>,
    /// What [`Self::given`] adds to the input, `[batch, slots, width]`.
    prompt: Option<Tensor<3>>,
    blocks: Transformer,
    output: Linear,
    #[module(skip)]
    pub(crate) schedule: Schedule,
    #[module(skip)]
    slots: usize,
}

impl Denoiser {
    pub fn new(config: &DiladiffConfig, is_student: bool, streams: Streams, device: &Device) -> Self {
        let width = config.denoiser.width;
        let channels = config.channels;
        Self {
            time: TimeEmbedding::new(width, 1.0, streams.named("time"), device),
            // It starts at zero, so that the student starts as its teacher.
            gap: is_student.then(|| TimeEmbedding::new(width, 0.0, streams.named("gap"), device)),
            input: projection([width, channels], 1.0, streams.named("input"), device),
            earlier: projection([width, channels], 0.0, streams, device),
            prompt_input: config.prompted.then(|| projection([width, channels], 1.0, streams.named("prompt"), device)),
            prompt: None,
            blocks: config.denoiser.init(config.slots, streams, device),
            output: projection([channels, width], 0.0, streams, device),
            schedule: config.schedule(),
            slots: config.slots,
        }
    }

    /// This denoiser for some prompts, if it reads any. Each one's code has the size of a latent.
    pub fn given(&self, codes: Option<Tensor<2>>) -> Self {
        let project = |(layer, codes): (&Linear, Tensor<2>)| {
            let count = codes.dims()[0] as i64;
            layer.forward(codes.reshape([count, self.slots as i64, -1]), None, F32)
        };
        Self { prompt: self.prompt_input.as_ref().zip(codes).map(project), ..self.clone() }
    }

    /// The prediction at `times` for a step to `ends`, which a teacher ignores. `earlier` is zero where there is none.
    pub fn forward(&self, noisy: Tensor<2>, times: &[f64], ends: &[f64], earlier: Tensor<2>) -> Tensor<2> {
        let levels = self.schedule.levels(times);
        let device = noisy.device();
        let scaled = |times: Vec<f64>| times.into_iter().map(|time| time * TIME_SCALE).collect::<Vec<_>>();
        let mut time = self.time.forward(&scaled(levels.angles()), &device);
        if let Some(gap) = &self.gap {
            let gaps = levels.angles().into_iter().zip(self.schedule.levels(ends).angles()).map(|(from, to)| from - to);
            time = time + gap.forward(&scaled(gaps.collect()), &device);
        }
        let by_slot = |rows: Tensor<2>| rows.reshape([times.len() as i64, self.slots as i64, -1]);
        let known = self.earlier.forward(by_slot(earlier), self.prompt.clone(), F32);
        let x = self.input.forward(by_slot(noisy.clone()), Some(known), F32);
        // The output is `v`, so that a nearly clean latent need not be copied through the network.
        levels.data_of(noisy, self.output.forward(self.blocks.forward(x, time), None, F32).flatten(1, 2))
    }

    /// Its own prediction without self-conditioning, for a fraction of the rows, and zero for the others. No gradient.
    pub fn first_guess(&self, noisy: &Tensor<2>, times: &[f64], share: f64, draws: &[Streams]) -> Tensor<2> {
        let has = |draw: &Streams| f64::from(draw.named("self-conditioning").rng().random_bool(share));
        let guess = self.valid().forward(noisy.clone(), times, times, noisy.zeros_like());
        guess * column(&draws.iter().map(has).collect::<Vec<_>>(), &noisy.device())
    }

    /// Algorithm 2: the mean squared error `[1]` of the predicted latent.
    pub fn loss(&self, latents: Tensor<2>, config: &DiladiffConfig, draws: &[Streams]) -> Tensor<1> {
        let times: Vec<f64> = draws.iter().map(|draw| draw.named("time").rng().random()).collect();
        let noisy = self
            .schedule
            .levels(&times)
            .noised(latents.clone(), config.noise(draws.iter().copied(), &latents.device()));
        let earlier = self.first_guess(&noisy, &times, config.self_conditioning, draws);
        (self.forward(noisy, &times, &times, earlier) - latents).square().mean()
    }

    /// Algorithms 3 and 5. `noise(k)` is the k-th standard normal draw.
    pub fn sample(&self, steps: usize, gamma: f64, conditions: bool, noise: impl Fn(u64) -> Tensor<2>) -> Tensor<2> {
        let mut earlier = noise(0).zeros_like();
        gamma_sample(self.schedule, steps, gamma, noise, |noisy, time, end| {
            let [times, ends] = [time, end].map(|time| vec![time; noisy.dims()[0]]);
            // The student's prediction for a long step is not a clean latent, so that takes a separate forward pass.
            if conditions && self.gap.is_some() && time < 1.0 {
                earlier = self.forward(noisy.clone(), &times, &times, earlier.clone());
            }
            let data = self.forward(noisy, &times, &ends, earlier.clone());
            if conditions && self.gap.is_none() {
                earlier = data.clone();
            }
            data
        })
    }
}

/// Appendix D.4: each step follows the ODE to `√(1 - γ²)` times the next time, and then the forward process up to that
/// time. `denoise(z, from, to)` predicts the data for the first part.
pub fn gamma_sample(
    schedule: Schedule,
    steps: usize,
    gamma: f64,
    noise: impl Fn(u64) -> Tensor<2>,
    mut denoise: impl FnMut(Tensor<2>, f64, f64) -> Tensor<2>,
) -> Tensor<2> {
    flow::intervals(steps).zip(1..).fold(noise(0), |z, ((time, next), draw)| {
        let end = (1.0 - gamma * gamma).sqrt() * next;
        let [from, low, to] = [time, end, next].map(|time| schedule.level(time));
        let [kept, added] = from.toward(low);
        let shrink = to.signal / low.signal;
        let z = z.clone() * kept + denoise(z, time, end) * added;
        if end == next { z } else { z * shrink + noise(draw) * (1.0 - shrink * shrink).max(0.0).sqrt() }
    })
}
