//! What the operations on a whole vocabulary share: logits that exist for one chunk of rows at a time.

use std::ops::Range;

use super::product;
use crate::device::padded_rows;
use burn::prelude::*;

use super::linear::gradient_so_far;
use crate::Precision;
use crate::cpu::gemm::Product;
use crate::cpu::{Buffer, Gradients, Operand, Tape};

/// Logits computed at once (64 MiB of them).
const CHUNK_LOGITS: usize = 1 << 24;

/// The most rows in a chunk, for a `weight` `[vocabulary, width]`.
pub fn chunk_rows(weight: &Tensor<2>) -> usize {
    (CHUNK_LOGITS / weight.dims()[0]).max(1)
}

/// Chunks of near equal size, with at most `most` rows.
pub fn chunks(rows: usize, most: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    let size = rows.div_ceil(rows.div_ceil(most));
    (0..rows).step_by(size).map(move |first| first..rows.min(first + size))
}

/// One number for each row of `hidden`, in plain Burn operations. `of_chunk` gets some rows' logits and their place,
/// which may reach into padding.
pub fn portable(
    hidden: Tensor<2>,
    weight: &Tensor<2>,
    precision: Precision,
    most: usize,
    of_chunk: impl Fn(Tensor<2>, Range<usize>) -> Tensor<2>,
) -> Tensor<1> {
    let rows = hidden.dims()[0];
    let hidden = padded_rows(hidden);
    let each = chunks(hidden.dims()[0], most).map(|chunk| {
        of_chunk(product(hidden.clone().narrow(0, chunk.start, chunk.len()), weight.clone(), precision), chunk)
    });
    Tensor::cat(each.collect(), 0).narrow(0, 0, rows).squeeze_dim(1)
}

/// The two factors of `hidden · weightᵀ`.
pub struct Head {
    hidden: Buffer,
    weight: Buffer,
    operands: [Option<Operand>; 2],
    precision: Precision,
}

impl Head {
    pub fn new(tape: &mut Tape, hidden: Tensor<2>, weight: Tensor<2>, precision: Precision) -> Self {
        let (hidden, hidden_operand) = tape.input(hidden);
        let (weight, weight_operand) = tape.input(weight);
        Self { hidden, weight, operands: [hidden_operand, weight_operand], precision }
    }

    pub fn logits(&self, chunk: Range<usize>) -> Buffer {
        // SAFETY: the product writes every element.
        let mut logits = unsafe { Buffer::unfilled([chunk.len(), self.weight.shape()[0]]) };
        Product::threaded(self.hidden.matrix().rows(chunk), self.weight.matrix().transposed(), self.precision)
            .write_to(logits.matrix_mut());
        logits
    }

    /// Passes each chunk's gradient on to the factors. The chunks must cover every row.
    pub fn backward(&self, gradients: &mut Gradients<'_>, d_logits: impl Iterator<Item = (Range<usize>, Buffer)>) {
        let Self { hidden, weight, precision, .. } = self;
        let [hidden_operand, weight_operand] = self.operands;
        // SAFETY: the chunks' products write every row.
        let mut d_hidden = hidden_operand.map(|_| unsafe { Buffer::unfilled(hidden.shape()) });
        let mut d_weight = weight_operand.map(|operand| gradient_so_far(gradients, operand, weight.shape()));
        for (chunk, d_logits) in d_logits {
            if let Some(d_hidden) = &mut d_hidden {
                Product::threaded(d_logits.matrix(), weight.matrix(), *precision)
                    .write_to(d_hidden.matrix_mut().block(chunk.clone(), 0..hidden.width()));
            }
            if let Some((d_weight, accumulate)) = &mut d_weight {
                Product::threaded(d_logits.matrix().transposed(), hidden.matrix().rows(chunk), *precision)
                    .store(d_weight.matrix_mut(), std::mem::replace(accumulate, true));
            }
        }
        let results = [hidden_operand.zip(d_hidden), weight_operand.zip(d_weight.map(|(buffer, _)| buffer))];
        results.into_iter().flatten().for_each(|(operand, gradient)| gradients.add(operand, gradient));
    }
}
