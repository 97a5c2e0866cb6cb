use burn::prelude::*;
use burn::tensor::activation::log_softmax;
use rayon::prelude::*;

use super::head::{Head, Readout, chunks, portable};
use super::weight::Weight;
use crate::Precision;
use crate::cpu::math::{dot, exponentiate};
use crate::cpu::threads::rows_per_chunk;
use crate::cpu::{Buffer, Tape, fuses, vectorised};

/// The entropy in nats of the softmax of each row of `hidden · weightᵀ`. No logits are kept.
///
/// Takes `hidden` `[n, width]` and `weight` `[vocabulary, width]`; returns `[n]`.
pub fn entropy(hidden: Tensor<2>, weight: Tensor<2>, precision: Precision) -> Tensor<1> {
    Readout::plain(Weight::Dense(weight), precision).entropy(hidden)
}

impl Readout {
    /// As [`entropy`].
    pub fn entropy(self, hidden: Tensor<2>) -> Tensor<1> {
        let chunk_rows = self.chunk_rows();
        in_chunks(hidden, self, chunk_rows)
    }
}

pub(super) fn in_chunks(hidden: Tensor<2>, readout: Readout, chunk_rows: usize) -> Tensor<1> {
    let rows = hidden.dims()[0];
    let chunks = chunks(rows, chunk_rows);
    if !fuses(&hidden) {
        return portable(hidden, readout, chunk_rows, |logits, _| {
            let logs = log_softmax(logits, 1);
            (logs.clone().exp() * logs).sum_dim(1).neg()
        });
    }
    let mut tape = Tape::default();
    let head = Head::new(&mut tape, hidden, readout);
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
