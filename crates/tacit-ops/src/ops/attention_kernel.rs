//! Attention on the CPU, one head and one band of queries at a time.
//!
//! No score matrix is stored: the backward pass computes each band's weights again.

use std::ops::Range;

use super::attention::numbered;
use burn::backend::Flex;
use burn::backend::tensor::FloatTensor;
use burn::prelude::*;
use rayon::prelude::*;

use crate::cpu::gemm::{Matrix, MatrixMut, Product};
use crate::cpu::math::{LANES, dot, each_vector, exp, max, sum};
use crate::cpu::{Buffer, Tape, lanes, vectorised};
use crate::mask::Band;
use crate::{Dropout, KeyValues, Mask};

pub fn attend(
    queries: Tensor<3>,
    memory: impl Iterator<Item = KeyValues>,
    heads: usize,
    mask: Mask,
    dropout: Option<Dropout>,
) -> Tensor<3> {
    let mut tape = Tape::default();
    let (queries, query_operand) = tape.input(queries);
    let mut parts = Vec::new();
    let mut operands = Vec::new();
    for part in memory {
        let (keys, key_operand) = tape.strided_input(part.keys);
        let (values, value_operand) = tape.strided_input(part.values);
        parts.push([Slots::new(keys), Slots::new(values)]);
        operands.push([key_operand, value_operand]);
    }
    let attention = Attention { head_size: queries.width() / heads, queries, parts, mask, dropout };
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

/// Keys or values `[batch, slots, width]`, which may be the filled part of a larger cache.
struct Slots(FloatTensor<Flex>);

impl Slots {
    fn new(tensor: FloatTensor<Flex>) -> Self {
        let readable = tensor.layout().has_positive_strides() && tensor.layout().strides()[2] == 1;
        Self(if readable { tensor } else { tensor.to_contiguous() })
    }

    fn dims(&self) -> [usize; 3] {
        self.0.layout().shape().dims()
    }

    fn of_row(&self, row: usize) -> Matrix<'_> {
        let layout = self.0.layout();
        let [_, slots, width] = self.dims();
        let start = layout.start_offset() + row * layout.strides()[0] as usize;
        Matrix::new(&self.0.storage::<f32>()[start..], slots, width, layout.strides()[1] as usize)
    }
}

struct Attention {
    queries: Buffer,
    parts: Vec<[Slots; 2]>,
    head_size: usize,
    mask: Mask,
    dropout: Option<Dropout>,
}

/// Keys that a band looks at and that lie in one part of the memory.
struct Piece<'a> {
    part: usize,
    /// The slot of the first.
    first: usize,
    /// Where they are in the part's flattened `[batch * slots]`.
    rows: Range<usize>,
    /// Where their scores are in the band.
    columns: Range<usize>,
    keys: Matrix<'a>,
    values: Matrix<'a>,
}

/// One band of queries of one head.
struct Work<'a> {
    band: &'a Band,
    pieces: &'a [Piece<'a>],
    /// The queries' place in `[batch * slots, width]`.
    rows: Range<usize>,
    channels: Range<usize>,
    key_channels: Range<usize>,
    /// The row of the batch.
    row: usize,
    head: usize,
}

impl Work<'_> {
    fn of<'m>(&self, matrix: Matrix<'m>) -> Matrix<'m> {
        matrix.rows(self.rows.clone()).columns(self.channels.clone())
    }

    fn scores<'s>(&self, scores: &'s [f32], piece: &Piece<'_>) -> Matrix<'s> {
        Matrix::new(scores, self.rows.len(), self.band.stride, self.band.stride).columns(piece.columns.clone())
    }

    /// `scores = left · rightᵀ`, where `right` is each piece's keys or values.
    fn score(&self, scores: &mut Vec<f32>, left: Matrix<'_>, right: impl for<'p> Fn(&Piece<'p>) -> Matrix<'p>) {
        let rows = self.rows.len();
        let stride = self.band.stride;
        scores.resize(rows * stride, 0.0);
        let filled = self.pieces.last().map_or(0, |piece| piece.columns.end);
        if filled < stride {
            scores.chunks_exact_mut(stride).for_each(|row| row[filled..].fill(0.0));
        }
        let mut scores = MatrixMut::new(scores, rows, stride, stride);
        for piece in self.pieces {
            let right = right(piece).columns(self.key_channels.clone());
            Product::serial(left, right.transposed()).write_to(scores.block(0..rows, piece.columns.clone()));
        }
    }

    /// This work's block of `result` becomes `scores · right`.
    fn mix(&self, result: &MatrixMut<'_>, scores: &[f32], right: impl for<'p> Fn(&Piece<'p>) -> Matrix<'p>) {
        // SAFETY: no other work has these queries and this head.
        let block = || unsafe { result.shared_block(self.rows.clone(), self.channels.clone()) };
        if self.pieces.is_empty() {
            block().clear();
        }
        for (index, piece) in self.pieces.iter().enumerate() {
            let right = right(piece).columns(self.key_channels.clone());
            Product::serial(self.scores(scores, piece), right).store(block(), index > 0);
        }
    }

    /// Adds `scoresᵀ · right` to the gradients of the keys (`side` 0) or the values (1).
    fn spread(&self, d_parts: &[[MatrixMut<'_>; 2]], side: usize, scores: &[f32], right: Matrix<'_>) {
        for piece in self.pieces {
            // SAFETY: one task does all the work of a key head in a row of the batch.
            let block =
                unsafe { d_parts[piece.part][side].shared_block(piece.rows.clone(), self.key_channels.clone()) };
            Product::serial(self.scores(scores, piece).transposed(), right).store(block, true);
        }
    }
}

impl Attention {
    fn forward(&self) -> Buffer {
        // SAFETY: `mix` writes each band of each head.
        let mut output = unsafe { Buffer::unfilled(self.queries.shape()) };
        let queries = self.queries.matrix();
        let result = output.matrix_mut();
        self.each_work(|work, [weights, ..]| {
            self.weights(work, queries, weights);
            self.drop(work, weights);
            work.mix(&result, weights, |piece| piece.values);
        });
        output
    }

    fn backward(&self, d_output: &Buffer) -> (Buffer, Vec<[Buffer; 2]>) {
        // SAFETY: `mix` writes each band of each head.
        let mut d_queries = unsafe { Buffer::unfilled(self.queries.shape()) };
        let zeros = |part: &[Slots; 2]| part.each_ref().map(|side| Buffer::zeros(side.dims()));
        let mut d_parts: Vec<_> = self.parts.iter().map(zeros).collect();
        let d_memory: Vec<_> = d_parts.iter_mut().map(|part| part.each_mut().map(Buffer::matrix_mut)).collect();
        let queries = self.queries.matrix();
        let d_output = d_output.matrix();
        let d_result = d_queries.matrix_mut();
        let scale = self.scale();
        self.each_work(|work, [weights, d_scores]| {
            self.weights(work, queries, weights);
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
            work.mix(&d_result, d_scores, |piece| piece.keys);
            work.spread(&d_memory, 0, d_scores, work.of(queries));
            self.drop(work, weights);
            work.spread(&d_memory, 1, weights, work.of(d_output));
        });
        (d_queries, d_parts)
    }

    fn scale(&self) -> f32 {
        1.0 / (self.head_size as f32).sqrt()
    }

    /// The masked softmax of the work's scores.
    fn weights(&self, work: &Work<'_>, queries: Matrix<'_>, weights: &mut Vec<f32>) {
        work.score(weights, work.of(queries), |piece| piece.keys);
        let stride = work.band.stride;
        let scale = self.scale();
        // In separate passes, since one short row is too little work to hide the latency of its steps.
        vectorised!({
            for (score, &visible) in weights.iter_mut().zip(&work.band.visible) {
                // Both are worked out first, as a masked load of scores that were just stored stalls.
                let kept = u32::from(visible).wrapping_neg();
                *score = f32::from_bits((*score * scale).to_bits() & kept | f32::NEG_INFINITY.to_bits() & !kept);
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
            let line = dropout.line(work.row, numbered(work.head, work.band.queries.start + query));
            for piece in work.pieces {
                dropout.apply(line, numbered(piece.part, piece.first), &mut row[piece.columns.clone()]);
            }
        });
    }

    /// Calls `kernel` on every band of every head, with two scratch buffers.
    fn each_work(&self, kernel: impl Fn(&Work<'_>, &mut [Vec<f32>; 2]) + Sync) {
        let [batch, slots, keys] = self.mask.dims();
        let size = self.head_size;
        let heads = self.queries.width() / size;
        let key_heads = self.parts[0][0].dims()[2] / size;
        // A row of the batch is one task, unless there are too few rows to occupy the threads.
        let shares = if batch < 4 * rayon::current_num_threads() { key_heads } else { 1 };
        let tasks_per_job = (1 << 16) / (slots * keys * heads * size / shares).max(1);
        let bands = self.mask.bands();
        let tasks = (0..batch * shares).into_par_iter().with_min_len(tasks_per_job.max(1));
        tasks.for_each_init(<[Vec<f32>; 2]>::default, |scratch, task| {
            let row = task / shares;
            let share = task % shares;
            let pieces: Vec<_> = bands[row].iter().map(|band| self.pieces(row, band)).collect();
            for head in share * heads / shares..(share + 1) * heads / shares {
                let key_head = head / (heads / key_heads);
                for (band, pieces) in bands[row].iter().zip(&pieces) {
                    let work = Work {
                        band,
                        pieces,
                        rows: row * slots + band.queries.start..row * slots + band.queries.end,
                        channels: head * size..(head + 1) * size,
                        key_channels: key_head * size..(key_head + 1) * size,
                        row,
                        head,
                    };
                    kernel(&work, scratch);
                }
            }
        });
    }

    /// The band's spans, cut where one part of the memory ends and the next begins.
    fn pieces(&self, row: usize, band: &Band) -> Vec<Piece<'_>> {
        let mut pieces = Vec::new();
        let mut column = 0;
        for span in &band.spans {
            let mut first_key = 0;
            for (part, [keys, values]) in self.parts.iter().enumerate() {
                let slots = keys.dims()[1];
                let within = |key: usize| key.saturating_sub(first_key).min(slots);
                let range = within(span.start)..within(span.end);
                if !range.is_empty() {
                    pieces.push(Piece {
                        part,
                        first: range.start,
                        rows: row * slots + range.start..row * slots + range.end,
                        columns: column..column + range.len(),
                        keys: keys.of_row(row).rows(range.clone()),
                        values: values.of_row(row).rows(range.clone()),
                    });
                    column += range.len();
                }
                first_key += slots;
            }
        }
        pieces
    }
}
