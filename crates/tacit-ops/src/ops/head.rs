//! What the operations on a whole vocabulary share: logits that exist for one chunk of rows at a time.

use std::ops::Range;

use burn::prelude::*;

use super::linear::Affine;
use super::weight::{Factor, Weight};
use super::{capped, factor_type, multiplied_in};
use crate::Precision;
use crate::cpu::math::soft_cap;
use crate::cpu::threads::each_row;
use crate::cpu::{Buffer, Gradients, Operand, Tape};
use crate::device::{note_shape, padded_rows};
use crate::link::Link;

/// Logits computed at once (64 MiB of them).
const CHUNK_LOGITS: usize = 1 << 24;

/// What turns final states into logits.
pub struct Readout {
    /// `[vocabulary, width]`.
    pub weight: Weight,
    /// Of its products.
    pub precision: Precision,
    /// Turns a logit into `cap · tanh(logit / cap)`.
    pub cap: Option<f32>,
}

impl Readout {
    pub(super) fn plain(weight: Weight, precision: Precision) -> Self {
        Self { weight, precision, cap: None }
    }

    /// The logits `[n, vocabulary]` of `hidden` `[n, width]`.
    pub fn logits(self, hidden: Tensor<2>) -> Tensor<2> {
        let layer = Affine { weight: self.weight, bias: None, adapter: None };
        capped(layer.apply(hidden, None, None, self.precision), self.cap)
    }

    /// The most rows in a chunk.
    pub(super) fn chunk_rows(&self) -> usize {
        (CHUNK_LOGITS / self.weight.dims()[0]).max(1)
    }
}

/// Chunks of near equal size, with at most `most` rows.
pub fn chunks(rows: usize, most: usize) -> impl Iterator<Item = Range<usize>> + Clone {
    let size = rows.div_ceil(rows.div_ceil(most));
    (0..rows).step_by(size).map(move |first| first..rows.min(first + size))
}

/// One number for each row of `hidden`, in plain Burn operations. `of_chunk` gets some rows' logits and their place,
/// which may reach into padding. With several chunks no logits are kept, and the backward pass computes them again.
pub fn portable(
    hidden: Tensor<2>,
    Readout { weight, precision, cap }: Readout,
    most: usize,
    of_chunk: impl Fn(Tensor<2>, Range<usize>) -> Tensor<2> + Send + 'static,
) -> Tensor<1> {
    let rows = hidden.dims()[0];
    let mut weight = weight.beside(&hidden);
    let mut hidden = padded_rows(hidden);
    let chunks = chunks(hidden.dims()[0], most);
    let format = factor_type(&hidden, precision);
    let mut link = Link::default();
    let mut sources = None;
    if chunks.clone().count() > 1 && Link::takes(&hidden) {
        let (of_hidden, of_weight);
        ((hidden, of_hidden), (weight, of_weight)) = (link.input(hidden), link.input(weight));
        sources = Some([of_hidden, of_weight]);
    }
    // It is rounded once, for all chunks.
    let weight = if weight.dtype() == format { weight } else { weight.cast(format) };
    let part = |x: &Tensor<2>, chunk: &Range<usize>| x.clone().narrow(0, chunk.start, chunk.len());
    let logits = move |hidden: Tensor<2>, weight: &Tensor<2>| {
        note_shape(&[hidden.dims()[0], hidden.dims()[1], weight.dims()[0]]);
        multiplied_in(format, hidden, weight.clone().transpose())
    };
    let each = chunks.clone().map(|chunk| of_chunk(capped(logits(part(&hidden, &chunk), &weight), cap), chunk));
    let mut all = Tensor::cat(each.collect(), 0);
    if let Some([of_hidden, of_weight]) = sources {
        all = link.finish(all, move |dy, sink| {
            let mut d_hidden = Vec::new();
            for chunk in chunks {
                let hidden = part(&hidden, &chunk);
                let leaf = logits(hidden.clone(), &weight).autodiff().require_grad();
                let weighed = of_chunk(capped(leaf.clone(), cap), chunk.clone()) * part(&dy, &chunk).autodiff();
                let d_logits = leaf.grad_remove(&mut weighed.sum().backward()).expect("the result needs its logits");
                d_hidden.extend(of_hidden.map(|_| multiplied_in(format, d_logits.clone(), weight.clone())));
                if let Some(source) = of_weight {
                    sink.add(source, multiplied_in(format, d_logits.transpose(), hidden));
                }
            }
            if let Some(source) = of_hidden {
                sink.add(source, Tensor::cat(d_hidden, 0));
            }
        });
    }
    all.narrow(0, 0, rows).squeeze_dim(1)
}

/// The two factors of `hidden · weightᵀ`.
pub struct Head {
    hidden: Buffer,
    operand: Option<Operand>,
    weight: Factor,
    precision: Precision,
    cap: Option<f32>,
}

impl Head {
    pub fn new(tape: &mut Tape, hidden: Tensor<2>, Readout { weight, precision, cap }: Readout) -> Self {
        let (hidden, operand) = tape.input(hidden);
        Self { hidden, operand, weight: Factor::new(tape, weight), precision, cap }
    }

    pub fn logits(&self, chunk: Range<usize>) -> Buffer {
        let mut logits = self.product(chunk);
        if let Some(cap) = self.cap {
            each_row(
                &mut logits,
                self.weight.outputs(),
                #[inline(always)]
                |_, row| {
                    row.iter_mut().for_each(|logit| *logit = soft_cap(*logit, cap).0);
                },
            );
        }
        logits
    }

    fn product(&self, chunk: Range<usize>) -> Buffer {
        // SAFETY: the product writes every element.
        let mut logits = unsafe { Buffer::unfilled([chunk.len(), self.weight.outputs()]) };
        self.weight.forward(self.hidden.matrix().rows(chunk), (None, None), self.precision, logits.matrix_mut(), false);
        logits
    }

    /// Passes each chunk's gradient on to the factors. The chunks must cover every row.
    pub fn backward(&self, gradients: &mut Gradients<'_>, d_logits: impl Iterator<Item = (Range<usize>, Buffer)>) {
        let Self { hidden, operand, weight, precision, cap } = self;
        // SAFETY: the chunks' products write every row.
        let mut d_hidden = operand.map(|operand| (operand, unsafe { Buffer::unfilled(hidden.shape()) }));
        for (chunk, mut d_logits) in d_logits {
            if let Some(cap) = *cap {
                let (uncapped, width) = (self.product(chunk.clone()), weight.outputs());
                each_row(
                    &mut d_logits,
                    width,
                    #[inline(always)]
                    |row, values| {
                        values.iter_mut().zip(&uncapped[row * width..]).for_each(|(dy, &x)| *dy *= soft_cap(x, cap).1);
                    },
                );
            }
            if let Some((_, d_hidden)) = &mut d_hidden {
                let mut all = d_hidden.matrix_mut();
                weight.backward(d_logits.matrix(), *precision, all.block(chunk.clone(), 0..hidden.width()), false);
            }
            weight.learn(gradients, d_logits.matrix(), hidden.matrix().rows(chunk), *precision);
        }
        d_hidden.into_iter().for_each(|(operand, gradient)| gradients.add(operand, gradient));
    }
}
