//! What the operations on a whole vocabulary share: logits that exist for one chunk of rows at a time.

use std::ops::Range;

use burn::prelude::*;

use super::product;
use super::weight::{Factor, Weight};
use crate::Precision;
use crate::cpu::{Buffer, Gradients, Operand, Tape};
use crate::device::padded_rows;

/// Logits computed at once (64 MiB of them).
const CHUNK_LOGITS: usize = 1 << 24;

/// The most rows in a chunk, for a `weight` `[vocabulary, width]`.
pub fn chunk_rows(weight: &Weight) -> usize {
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
    weight: Weight,
    precision: Precision,
    most: usize,
    of_chunk: impl Fn(Tensor<2>, Range<usize>) -> Tensor<2>,
) -> Tensor<1> {
    let rows = hidden.dims()[0];
    let weight = weight.beside(&hidden);
    let hidden = padded_rows(hidden);
    let each = chunks(hidden.dims()[0], most).map(|chunk| {
        of_chunk(product(hidden.clone().narrow(0, chunk.start, chunk.len()), weight.clone(), precision), chunk)
    });
    Tensor::cat(each.collect(), 0).narrow(0, 0, rows).squeeze_dim(1)
}

/// The two factors of `hidden · weightᵀ`.
pub struct Head {
    hidden: Buffer,
    operand: Option<Operand>,
    weight: Factor,
    precision: Precision,
}

impl Head {
    pub fn new(tape: &mut Tape, hidden: Tensor<2>, weight: Weight, precision: Precision) -> Self {
        let (hidden, operand) = tape.input(hidden);
        Self { hidden, operand, weight: Factor::new(tape, weight), precision }
    }

    pub fn logits(&self, chunk: Range<usize>) -> Buffer {
        // SAFETY: the product writes every element.
        let mut logits = unsafe { Buffer::unfilled([chunk.len(), self.weight.outputs()]) };
        self.weight.forward(self.hidden.matrix().rows(chunk), (None, None), self.precision, logits.matrix_mut(), false);
        logits
    }

    /// Passes each chunk's gradient on to the factors. The chunks must cover every row.
    pub fn backward(&self, gradients: &mut Gradients<'_>, d_logits: impl Iterator<Item = (Range<usize>, Buffer)>) {
        let Self { hidden, operand, weight, precision } = self;
        // SAFETY: the chunks' products write every row.
        let mut d_hidden = operand.map(|operand| (operand, unsafe { Buffer::unfilled(hidden.shape()) }));
        for (chunk, d_logits) in d_logits {
            if let Some((_, d_hidden)) = &mut d_hidden {
                let mut all = d_hidden.matrix_mut();
                weight.backward(d_logits.matrix(), *precision, all.block(chunk.clone(), 0..hidden.width()), false);
            }
            weight.learn(gradients, d_logits.matrix(), hidden.matrix().rows(chunk), *precision);
        }
        d_hidden.into_iter().for_each(|(operand, gradient)| gradients.add(operand, gradient));
    }
}
