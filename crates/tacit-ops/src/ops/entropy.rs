use burn::prelude::*;
use burn::tensor::activation::log_softmax;
use rayon::prelude::*;

use crate::cpu::math::{dot, exponentiate};
use crate::cpu::threads::{each_row, rows_per_chunk};
use crate::cpu::{Buffer, Tape, fuses, vectorised};

/// The entropy in nats of each row's softmax. Takes logits `[n, vocabulary]`; returns `[n]`.
pub fn entropy(logits: Tensor<2>) -> Tensor<1> {
    if !fuses(&logits) {
        let logs = log_softmax(logits, 1);
        return (logs.clone().exp() * logs).sum_dim(1).squeeze_dim::<1>(1).neg();
    }
    let mut tape = Tape::default();
    let (logits, operand) = tape.input(logits);
    let (rows, vocabulary) = (logits.shape()[0], logits.width());
    // Each row's mean logit under its softmax, and its entropy.
    let of_row = |weights: &mut Vec<f32>, logits: &[f32]| {
        weights.copy_from_slice(logits);
        let (most, total) = vectorised!(exponentiate(weights));
        let mean = vectorised!(dot(weights, logits)) / total;
        (mean, most - mean + total.ln())
    };
    let chunks = logits.par_chunks(vocabulary).with_min_len(rows_per_chunk(vocabulary));
    let (means, entropies): (Vec<f32>, Vec<f32>) = chunks.map_init(|| vec![0.0; vocabulary], of_row).unzip();

    tape.finish(Buffer::from_vec(entropies, [rows]), move |d_entropy, gradients| {
        // SAFETY: every row is copied in.
        let mut d_logits = unsafe { Buffer::unfilled([rows, vocabulary]) };
        let logits = &*logits;
        each_row(
            &mut d_logits,
            vocabulary,
            #[inline(always)]
            |row, slopes| {
                let logits = &logits[row * vocabulary..][..vocabulary];
                slopes.copy_from_slice(logits);
                let factor = d_entropy[row] / exponentiate(slopes).1;
                for (slope, logit) in slopes.iter_mut().zip(logits) {
                    *slope *= factor * (means[row] - logit);
                }
            },
        );
        gradients.add(operand.expect("the only input"), d_logits);
    })
}
