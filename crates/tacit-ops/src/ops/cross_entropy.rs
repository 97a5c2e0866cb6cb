use burn::prelude::*;
use burn::tensor::activation::log_softmax;
use rayon::prelude::*;

use super::head::{Head, Readout, chunks, portable};
use super::index_tensor;
use super::weight::Weight;
use crate::Precision;
use crate::cpu::math::exponentiate;
use crate::cpu::threads::{each_row, rows_per_chunk};
use crate::cpu::{Buffer, Tape, fuses, vectorised};

/// Chunks kept for the backward pass. Later ones are computed again, which bounds the memory.
const KEPT_CHUNKS: usize = 4;

/// The negative log-probability of each target under the logits `hidden · weightᵀ`.
///
/// Takes `hidden` `[n, width]`, `weight` `[vocabulary, width]` and `n` targets; returns `[n]`.
pub fn cross_entropy(hidden: Tensor<2>, weight: Tensor<2>, targets: &[usize], precision: Precision) -> Tensor<1> {
    Readout::plain(Weight::Dense(weight), precision).cross_entropy(hidden, targets)
}

impl Readout {
    /// As [`cross_entropy`].
    pub fn cross_entropy(self, hidden: Tensor<2>, targets: &[usize]) -> Tensor<1> {
        let chunk_rows = self.chunk_rows();
        in_chunks(hidden, self, targets, chunk_rows)
    }
}

pub(super) fn in_chunks(hidden: Tensor<2>, readout: Readout, targets: &[usize], chunk_rows: usize) -> Tensor<1> {
    let targets = targets.to_vec();
    let rows = targets.len();
    assert!(rows > 0 && hidden.dims()[0] == rows, "one target for each of at least one row");
    let chunks = chunks(rows, chunk_rows);
    if !fuses(&hidden) {
        return portable(hidden, readout, chunk_rows, move |logits, chunk| {
            let targets: Vec<_> = chunk.map(|row| targets.get(row).copied().unwrap_or(0)).collect();
            let targets = index_tensor(&targets, &logits.device()).unsqueeze_dim(1);
            log_softmax(logits, 1).gather(1, targets).neg()
        });
    }

    let mut tape = Tape::default();
    let head = Head::new(&mut tape, hidden, readout);
    let mut losses = Vec::with_capacity(rows);
    let mut kept = Vec::new();
    for chunk in chunks.clone() {
        let softmax = Softmax::new(head.logits(chunk.clone()), &targets[chunk]);
        losses.extend(softmax.rows.iter().map(|row| row.loss));
        if tape.wants_gradients() && kept.len() < KEPT_CHUNKS {
            kept.push(softmax);
        }
    }

    tape.finish(Buffer::from_vec(losses, [rows]), move |d_loss, gradients| {
        let mut kept = kept.into_iter();
        let d_logits = chunks.map(|chunk| {
            let targets = &targets[chunk.clone()];
            let softmax = kept.next().unwrap_or_else(|| Softmax::new(head.logits(chunk.clone()), targets));
            (chunk.clone(), softmax.into_gradient(targets, &d_loss[chunk]))
        });
        head.backward(gradients, d_logits);
    })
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

impl Softmax {
    fn new(mut logits: Buffer, targets: &[usize]) -> Self {
        let vocabulary = logits.width();
        let mut rows = vec![Row::default(); targets.len()];
        let work = (logits.par_chunks_mut(vocabulary), targets, &mut rows);
        work.into_par_iter().with_min_len(rows_per_chunk(vocabulary)).for_each(|(logits, &target, row)| {
            let chosen = logits[target];
            let (most, total) = vectorised!(exponentiate(logits));
            *row = Row { total, loss: (most - chosen) + total.ln() };
        });
        Self { exponentials: logits, rows }
    }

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
