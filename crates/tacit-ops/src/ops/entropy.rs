use burn::prelude::*;
use burn::tensor::activation::log_softmax;
use rayon::prelude::*;

use super::head::{Head, chunk_rows, chunks, portable};
use super::weight::Weight;
use crate::Precision;
use crate::cpu::math::{dot, exponentiate};
use crate::cpu::threads::rows_per_chunk;
use crate::cpu::{Buffer, Tape, fuses, vectorised};

/// The entropy in nats of the softmax of each row of `hidden · weightᵀ`. On the CPU no logits are kept.
///
/// Takes `hidden` `[n, width]` and `weight` `[vocabulary, width]`; returns `[n]`.
pub fn entropy(hidden: Tensor<2>, weight: Tensor<2>, precision: Precision) -> Tensor<1> {
    Weight::Dense(weight).entropy(hidden, precision)
}

impl Weight {
    /// As [`entropy`].
    pub fn entropy(self, hidden: Tensor<2>, precision: Precision) -> Tensor<1> {
        let chunk_rows = chunk_rows(&self);
        in_chunks(hidden, self, precision, chunk_rows)
    }
}

pub(super) fn in_chunks(hidden: Tensor<2>, weight: Weight, precision: Precision, chunk_rows: usize) -> Tensor<1> {
    let rows = hidden.dims()[0];
    let chunks = chunks(rows, chunk_rows);
    if !fuses(&hidden) {
        return portable(hidden, weight, precision, chunk_rows, |logits, _| {
            let logs = log_softmax(logits, 1);
            (logs.clone().exp() * logs).sum_dim(1).neg()
        });
    }
    let mut tape = Tape::default();
    let head = Head::new(&mut tape, hidden, weight, precision);
    let entropies = chunks.clone().flat_map(|chunk| into_slopes(&mut head.logits(chunk), None)).collect();
    tape.finish(Buffer::from_vec(entropies, [rows]), move |d_entropy, gradients| {
        let d_logits = chunks.map(|chunk| {
            let mut logits = head.logits(chunk.clone());
            into_slopes(&mut logits, Some(&d_entropy[chunk.clone()]));
            (chunk, logits)
        });
        head.backward(gradients, d_logits);
    })
}

/// Each row's entropy. With `d_entropy`, the logits become their gradient: `p (mean logit - logit) d_entropy`.
fn into_slopes(logits: &mut Buffer, d_entropy: Option<&[f32]>) -> Vec<f32> {
    let vocabulary = logits.width();
    let of_row = |weights: &mut Vec<f32>, (row, logits): (usize, &mut [f32])| {
        weights.copy_from_slice(logits);
        let (most, total) = vectorised!(exponentiate(weights));
        let mean = vectorised!(dot(weights, logits)) / total;
        if let Some(factor) = d_entropy.map(|d_entropy| d_entropy[row] / total) {
            logits.iter_mut().zip(weights).for_each(|(logit, weight)| *logit = factor * *weight * (mean - *logit));
        }
        most - mean + total.ln()
    };
    let rows = logits.par_chunks_mut(vocabulary).enumerate().with_min_len(rows_per_chunk(vocabulary));
    rows.map_init(|| vec![0.0; vocabulary], of_row).collect()
}
