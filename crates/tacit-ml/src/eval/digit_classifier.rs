//! A small digit classifier that scores generated pictures.
//!
//! A network that knows only digits calls any smudge one of them. So this one has an eleventh class,
//! which it learns from spoilt pictures.

use burn::prelude::*;
use burn::tensor::activation::softmax;
use rand::RngExt;
use tacit_core::parameters::normal;
use tacit_core::{Rng, Streams};
use tacit_data_core::files::digits::SIDE;
use tacit_ops::{AdamW, Moments, Precision, cross_entropy, gelu, linear};

/// The class of what is no digit.
pub const NO_DIGIT: usize = 10;
const PIXELS: usize = SIDE * SIDE;
const HIDDEN: usize = 192;
const BATCH: usize = 64;
const EPOCHS: usize = 25;
const MOST_STEPS: usize = 4000;

pub struct Classifier([Tensor<2>; 3]);

fn hidden(weights: &[Tensor<2>; 3], pictures: &[Vec<bool>]) -> Tensor<2> {
    let levels: Vec<f32> = pictures.iter().flatten().map(|&ink| f32::from(ink) - 0.13).collect();
    let x = Tensor::from_data(TensorData::new(levels, [pictures.len(), PIXELS]), &weights[0].device());
    weights[..2].iter().fold(x, |x, weight| gelu(linear(x, weight.clone(), None, None, Precision::F32)))
}

/// A digit moved by up to a pixel, or one time in five a spoilt picture.
fn training_example(digits: &[(Vec<bool>, usize)], rng: &mut Rng) -> (Vec<bool>, usize) {
    let [(first, digit), (second, other)] = [(); 2].map(|()| &digits[rng.random_range(0..digits.len())]);
    let kind = rng.random_range(0..20);
    let shift = PIXELS - SIDE - 1 + rng.random_range(0..3) * SIDE + rng.random_range(0..3);
    let kept = rng.random_range(0.0..0.4);
    let cut = rng.random_range(SIDE / 3..SIDE / 2);
    let spoilt = |pixel: usize| match kind {
        0 => first[pixel] != second[pixel],
        1 => first[pixel] && rng.random_bool(kept),
        2 => first[pixel] && second[pixel],
        _ => first[(pixel + cut * SIDE + cut / 2) % PIXELS],
    };
    match kind < 4 && digit != other {
        true => ((0..PIXELS).map(spoilt).collect(), NO_DIGIT),
        false => ((0..PIXELS).map(|pixel| first[(pixel + shift) % PIXELS]).collect(), *digit),
    }
}

impl Classifier {
    /// The same pictures always give the same classifier.
    pub fn train(digits: &[(Vec<bool>, usize)]) -> Self {
        let streams = Streams::new(0).named("classifier");
        let device = Device::flex();
        let draw = |dims: [usize; 2]| {
            normal(dims, (dims[1] as f64).powf(-0.5), streams.at((dims[0] + dims[1]) as u64), &device).val()
        };
        let mut weights = [[HIDDEN, PIXELS], [HIDDEN, HIDDEN], [NO_DIGIT + 1, HIDDEN]].map(draw);
        let flat = |x: &Tensor<2>| x.clone().without_autodiff().flatten::<1>(0, 1);
        let mut moments =
            weights.each_ref().map(|weight| Moments::new(flat(weight).zeros_like(), flat(weight).zeros_like(), None));
        let steps = (EPOCHS * digits.len()).div_ceil(BATCH).min(MOST_STEPS);
        let mut rng = streams.rng();
        for step in 0..steps {
            let (pictures, classes): (Vec<_>, Vec<_>) = (0..BATCH).map(|_| training_example(digits, &mut rng)).unzip();
            let learning = weights.clone().map(|weight| weight.autodiff().require_grad());
            let gradients = cross_entropy(hidden(&learning, &pictures), learning[2].clone(), &classes, Precision::F32)
                .mean()
                .backward();
            let adamw = AdamW::new(step as u64 + 1, 3e-3 * (1.0 - step as f64 / steps as f64));
            for ((weight, moments), learning) in weights.iter_mut().zip(&mut moments).zip(learning) {
                let gradient = learning.grad(&gradients).expect("every weight is used");
                let values;
                (values, *moments) = adamw.update(flat(weight), flat(&gradient), moments.clone());
                *weight = values.reshape(weight.dims());
            }
        }
        Self(weights)
    }

    /// Each picture's probability of each class.
    pub fn probabilities(&self, pictures: &[Vec<bool>]) -> Vec<Vec<f64>> {
        let logits = linear(hidden(&self.0, pictures), self.0[2].clone(), None, None, Precision::F32);
        let probabilities: Vec<f64> = tacit_ops::read(softmax(logits, 1)).into_iter().map(f64::from).collect();
        probabilities.chunks(NO_DIGIT + 1).map(<[_]>::to_vec).collect()
    }
}
