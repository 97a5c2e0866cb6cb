use std::ops::Range;

use burn::prelude::*;
use burn::tensor::activation::log_softmax;
use rayon::prelude::*;

use super::index_tensor;
use super::linear::gradient_so_far;
use crate::Precision;
use crate::cpu::gemm::Product;
use crate::cpu::math::exponentiate;
use crate::cpu::threads::{each_row, rows_per_chunk};
use crate::cpu::{Buffer, Tape, fuses, vectorised};

/// Logits computed at once (64 MiB of them).
const CHUNK_LOGITS: usize = 1 << 24;
/// Chunks kept for the backward pass. Later ones are computed again, which bounds the memory.
const KEPT_CHUNKS: usize = 4;

/// The negative log-probability of each target under the logits `hidden · weightᵀ`.
///
/// Takes `hidden` `[n, width]`, `weight` `[vocabulary, width]` and `n` targets; returns `[n]`.
pub fn cross_entropy(hidden: Tensor<2>, weight: Tensor<2>, targets: &[usize], precision: Precision) -> Tensor<1> {
    let chunk_rows = (CHUNK_LOGITS / weight.dims()[0]).max(1);
    in_chunks(hidden, weight, targets, precision, chunk_rows)
}

pub(super) fn in_chunks(
    hidden: Tensor<2>,
    weight: Tensor<2>,
    targets: &[usize],
    precision: Precision,
    chunk_rows: usize,
) -> Tensor<1> {
    let rows = targets.len();
    assert!(rows > 0 && hidden.dims()[0] == rows, "one target for each of at least one row");
    let chunk_rows = rows.div_ceil(rows.div_ceil(chunk_rows));
    let chunks = (0..rows).step_by(chunk_rows).map(move |first| first..rows.min(first + chunk_rows));
    if !fuses(&hidden) {
        let losses = chunks.map(|chunk| {
            let logits = hidden.clone().narrow(0, chunk.start, chunk.len()).matmul(weight.clone().transpose());
            let targets = index_tensor(&targets[chunk], &logits.device()).unsqueeze_dim(1);
            log_softmax(logits, 1).gather(1, targets).squeeze_dim::<1>(1).neg()
        });
        return Tensor::cat(losses.collect(), 0);
    }

    let mut tape = Tape::default();
    let (hidden, hidden_operand) = tape.input(hidden);
    let (weight, weight_operand) = tape.input(weight);
    let head = Head { hidden, weight, targets: targets.to_vec(), precision };
    let (mut losses, mut kept) = (Vec::with_capacity(rows), Vec::new());
    for chunk in chunks.clone() {
        let softmax = head.softmax(chunk);
        losses.extend(softmax.rows.iter().map(|row| row.loss));
        if tape.wants_gradients() && kept.len() < KEPT_CHUNKS {
            kept.push(softmax);
        }
    }

    tape.finish(Buffer::from_vec(losses, [rows]), move |d_loss, gradients| {
        let Head { hidden, weight, .. } = &head;
        // SAFETY: the chunks' products write every row.
        let mut d_hidden = hidden_operand.map(|_| unsafe { Buffer::unfilled(hidden.shape()) });
        let mut d_weight = weight_operand.map(|operand| gradient_so_far(gradients, operand, weight.shape()));
        let mut kept = kept.into_iter();
        for chunk in chunks {
            let softmax = kept.next().unwrap_or_else(|| head.softmax(chunk.clone()));
            let d_logits = softmax.into_gradient(&head.targets[chunk.clone()], &d_loss[chunk.clone()]);
            if let Some(d_hidden) = &mut d_hidden {
                Product::threaded(d_logits.matrix(), weight.matrix(), precision)
                    .write_to(d_hidden.matrix_mut().block(chunk.clone(), 0..hidden.width()));
            }
            if let Some((d_weight, accumulate)) = &mut d_weight {
                Product::threaded(d_logits.matrix().transposed(), hidden.matrix().rows(chunk), precision)
                    .store(d_weight.matrix_mut(), std::mem::replace(accumulate, true));
            }
        }
        let results = [hidden_operand.zip(d_hidden), weight_operand.zip(d_weight.map(|(buffer, _)| buffer))];
        results.into_iter().flatten().for_each(|(operand, gradient)| gradients.add(operand, gradient));
    })
}

struct Head {
    hidden: Buffer,
    weight: Buffer,
    targets: Vec<usize>,
    precision: Precision,
}

/// `e^(logit - max)` for a chunk of rows, and what each row comes to.
struct Softmax {
    exponentials: Buffer,
    rows: Vec<Row>,
}

#[derive(Clone, Copy, Default)]
struct Row {
    total: f32,
    loss: f32,
}

impl Head {
    fn softmax(&self, chunk: Range<usize>) -> Softmax {
        let vocabulary = self.weight.shape()[0];
        // SAFETY: the product writes every element.
        let mut logits = unsafe { Buffer::unfilled([chunk.len(), vocabulary]) };
        Product::threaded(self.hidden.matrix().rows(chunk.clone()), self.weight.matrix().transposed(), self.precision)
            .write_to(logits.matrix_mut());
        let mut rows = vec![Row::default(); chunk.len()];
        let work = (logits.par_chunks_mut(vocabulary), &self.targets[chunk], &mut rows);
        work.into_par_iter().with_min_len(rows_per_chunk(vocabulary)).for_each(|(logits, &target, row)| {
            let chosen = logits[target];
            let (most, total) = vectorised!(exponentiate(logits));
            *row = Row { total, loss: (most - chosen) + total.ln() };
        });
        Softmax { exponentials: logits, rows }
    }
}

impl Softmax {
    /// `(softmax - one-hot target) * d_loss`.
    fn into_gradient(mut self, targets: &[usize], d_loss: &[f32]) -> Buffer {
        let vocabulary = self.exponentials.width();
        each_row(
            &mut self.exponentials,
            vocabulary,
            #[inline(always)]
            |row, values| {
                let factor = d_loss[row] / self.rows[row].total;
                for value in values.iter_mut() {
                    *value *= factor;
                }
                values[targets[row]] -= d_loss[row];
            },
        );
        self.exponentials
    }
}
