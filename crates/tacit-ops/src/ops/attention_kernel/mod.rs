//! Attention on the CPU, one head and one band of queries at a time.
//!
//! No score matrix is stored: the backward pass computes each band's weights again.

mod memory;
mod work;

use std::ops::Range;

use burn::prelude::*;
use memory::Part;
use rayon::prelude::*;
use work::Work;

use super::scoring::{Scoring, numbered};
use crate::cpu::gemm::Matrix;
use crate::cpu::math::{LANES, dot, each_vector, exp, max, soft_cap, sum};
use crate::cpu::{Buffer, Tape, lanes, vectorised};
use crate::{Dropout, KeyValues, Mask, Precision};

/// The least head size and number of keys for bf16. Smaller products would spend more on rounding than they save.
const LEAST_FOR_BF16: [usize; 2] = [64, 128];

pub fn attend(
    queries: Tensor<3>,
    memory: impl Iterator<Item = KeyValues>,
    heads: usize,
    mask: Mask,
    dropout: Option<Dropout>,
    scoring: Scoring,
) -> Tensor<3> {
    let mut tape = Tape::default();
    let (queries, query_operand) = tape.input(queries);
    let mut parts = Vec::new();
    let mut operands = Vec::new();
    for part in memory {
        let (keys, key_operand) = tape.strided_input(part.keys);
        let (values, value_operand) = tape.strided_input(part.values);
        parts.push(Part::new([keys, values], part.rows));
        operands.push([key_operand, value_operand]);
    }
    let attention = Attention { head_size: queries.width() / heads, queries, parts, mask, dropout, scoring };
    tape.finish(attention.forward(), move |d_output, gradients| {
        let (d_queries, d_parts) = attention.backward(&d_output);
        let memory = operands.into_iter().flatten().zip(d_parts.into_iter().flatten());
        for (operand, gradient) in memory.chain([(query_operand, d_queries)]) {
            if let Some(operand) = operand {
                gradients.add(operand, gradient);
            }
        }
    })
}

/// Changes a row of whole vectors.
#[inline(always)]
fn update(row: &mut [f32], change: impl Fn(f32) -> f32) {
    each_vector(
        row,
        #[inline(always)]
        |_, lanes| {
            for value in lanes {
                *value = change(*value);
            }
        },
    );
}

struct Attention {
    queries: Buffer,
    parts: Vec<Part>,
    head_size: usize,
    mask: Mask,
    dropout: Option<Dropout>,
    scoring: Scoring,
}

impl Attention {
    fn forward(&self) -> Buffer {
        let mut output = self.like_queries();
        let queries = self.queries.matrix();
        let result = output.matrix_mut();
        let rows: Vec<_> = (0..self.mask.dims()[0]).map(|row| row..row + 1).collect();
        self.each_work(&rows, |work, [weights, _, slopes]| {
            self.weights(work, queries, weights, slopes);
            self.drop(work, weights);
            work.mix(&result, weights, |piece| piece.values);
        });
        output
    }

    fn backward(&self, d_output: &Buffer) -> (Buffer, Vec<[Buffer; 2]>) {
        let mut d_queries = self.like_queries();
        let zeros = |part: &Part| [part.dims(); 2].map(Buffer::zeros);
        let mut d_parts: Vec<_> = self.parts.iter().map(zeros).collect();
        let d_memory: Vec<_> = d_parts.iter_mut().map(|part| part.each_mut().map(Buffer::matrix_mut)).collect();
        let queries = self.queries.matrix();
        let d_output = d_output.matrix();
        let d_result = d_queries.matrix_mut();
        let scale = self.scale();
        self.each_work(&memory::apart(&self.parts, self.mask.dims()[0]), |work, [weights, d_scores, slopes]| {
            self.weights(work, queries, weights, slopes);
            work.score(d_scores, work.of(d_output), |piece| piece.values);
            self.drop(work, d_scores);
            let stride = work.band.stride;
            vectorised!(
                for (d_scores, weights) in d_scores.chunks_exact_mut(stride).zip(weights.chunks_exact(stride)) {
                    let mean = dot(d_scores, weights);
                    let weights = weights.as_chunks::<LANES>().0;
                    each_vector(
                        d_scores,
                        #[inline(always)]
                        |index, d_scores| {
                            let weights = weights[index];
                            *d_scores = lanes(|lane| (d_scores[lane] - mean) * weights[lane] * scale);
                        },
                    );
                }
            );
            if self.scoring.cap.is_some() {
                vectorised!(d_scores.iter_mut().zip(&*slopes).for_each(|(d_score, slope)| *d_score *= slope));
            }
            work.mix(&d_result, d_scores, |piece| piece.keys);
            work.spread(&d_memory, 0, d_scores, work.of(queries));
            self.drop(work, weights);
            work.spread(&d_memory, 1, weights, work.of(d_output));
        });
        (d_queries, d_parts)
    }

    fn scale(&self) -> f32 {
        self.scoring.scale_for(self.head_size)
    }

    /// The masked softmax of the work's scores. With a cap, `slopes` gets its slope at each.
    fn weights(&self, work: &Work<'_>, queries: Matrix<'_>, weights: &mut Vec<f32>, slopes: &mut Vec<f32>) {
        work.score(weights, work.of(queries), |piece| piece.keys);
        let stride = work.band.stride;
        let scale = self.scale();
        if let Some(cap) = self.scoring.cap {
            slopes.resize(weights.len(), 0.0);
            // The scores are not scaled yet.
            vectorised!(for (score, slope) in weights.iter_mut().zip(slopes) {
                (*score, *slope) = soft_cap(*score, cap / scale);
            });
        }
        // In separate passes, since one short row is too little work to hide the latency of its steps.
        vectorised!({
            for of_head in weights.chunks_exact_mut(work.band.visible.len()) {
                for (score, &visible) in of_head.iter_mut().zip(&work.band.visible) {
                    // Both are worked out first, as a masked load of scores that were just stored stalls.
                    let kept = u32::from(visible).wrapping_neg();
                    *score = f32::from_bits((*score * scale).to_bits() & kept | f32::NEG_INFINITY.to_bits() & !kept);
                }
            }
            for row in weights.chunks_exact_mut(stride) {
                let most = max(row);
                update(row, |score| score - most);
            }
            for score in weights.iter_mut() {
                *score = exp(*score);
            }
            for row in weights.chunks_exact_mut(stride) {
                let total = sum(row);
                let share = if total == 0.0 { 0.0 } else { 1.0 / total };
                update(row, |weight| weight * share);
            }
        });
    }

    fn drop(&self, work: &Work<'_>, scores: &mut [f32]) {
        let Some(dropout) = self.dropout else { return };
        vectorised!(for (query, row) in scores.chunks_exact_mut(work.band.stride).enumerate() {
            let line = dropout.line(work.row, numbered(work.heads.start, work.band.queries.start + query));
            for piece in work.pieces {
                dropout.apply(line, numbered(piece.part, piece.first), &mut row[piece.columns.clone()]);
            }
        });
    }

    /// A buffer shaped as the queries, for `mix` to fill. Slots that are in no row are 0.
    fn like_queries(&self) -> Buffer {
        let slots: usize = (0..self.mask.dims()[0]).map(|row| self.mask.queries_of(row).len()).sum();
        if slots * self.queries.width() < self.queries.len() {
            return Buffer::zeros(self.queries.shape());
        }
        // SAFETY: `mix` writes each band of each head.
        unsafe { Buffer::unfilled(self.queries.shape()) }
    }

    /// Calls `kernel` on every band of every head, with three scratch buffers. No two threads work on one key head of one
    /// of the `runs` of rows.
    fn each_work(&self, runs: &[Range<usize>], kernel: impl Fn(&Work<'_>, &mut [Vec<f32>; 3]) + Sync) {
        let [batch, slots, keys] = self.mask.dims();
        let head_size = self.head_size;
        let heads = self.queries.width() / head_size;
        let key_heads = self.parts[0].dims()[2] / head_size;
        let sharing = heads / key_heads;
        // A run is one task, unless there are too few to occupy the threads evenly.
        let enough = if self.mask.queries().is_some() { 16 } else { 4 } * rayon::current_num_threads();
        let shares = if runs.len() < enough { key_heads } else { 1 };
        let work_of_task = batch / runs.len().max(1) * slots * keys * heads * head_size / shares;
        let is_large = head_size >= LEAST_FOR_BF16[0] && keys >= LEAST_FOR_BF16[1] && slots > 1;
        let precision = if is_large { self.scoring.precision } else { Precision::F32 };
        let together = if slots == 1 && self.dropout.is_none() { sharing } else { 1 };
        let bands = self.mask.bands();
        let tasks = (0..runs.len() * shares).into_par_iter().with_min_len(((1 << 15) / work_of_task.max(1)).max(1));
        tasks.for_each_init(<[Vec<f32>; 3]>::default, |scratch, task| {
            let share = task % shares;
            for row in runs[task / shares].clone() {
                let pieces: Vec<_> = bands[row].iter().map(|band| memory::pieces(&self.parts, row, band)).collect();
                let first = self.mask.queries_of(row).start;
                for head in (share * heads / shares..(share + 1) * heads / shares).step_by(together) {
                    for (band, pieces) in bands[row].iter().zip(&pieces) {
                        let rows = first + band.queries.start..first + band.queries.end;
                        let heads = head..head + together;
                        let key_head = head / sharing;
                        kernel(&Work { band, pieces, rows, heads, head_size, key_head, row, precision }, scratch);
                    }
                }
            }
        });
    }
}
