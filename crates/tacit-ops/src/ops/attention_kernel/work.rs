//! The matrix products of one band of queries.

use std::ops::Range;

use super::memory::Piece;
use crate::Precision;
use crate::cpu::gemm::{Matrix, MatrixMut, Product};
use crate::mask::Band;

/// One band of queries of one head; or a single query, of all the heads that share a key head.
pub struct Work<'a> {
    pub band: &'a Band,
    pub pieces: &'a [Piece<'a>],
    /// The queries' place among those of the whole batch.
    pub rows: Range<usize>,
    pub heads: Range<usize>,
    pub head_size: usize,
    pub key_head: usize,
    /// The row of the batch.
    pub row: usize,
    pub precision: Precision,
}

impl Work<'_> {
    fn channels(&self) -> Range<usize> {
        self.heads.start * self.head_size..self.heads.end * self.head_size
    }

    fn key_channels(&self) -> Range<usize> {
        self.key_head * self.head_size..(self.key_head + 1) * self.head_size
    }

    /// The rows of its scores.
    fn lines(&self) -> usize {
        self.rows.len() * self.heads.len()
    }

    fn product<'m>(&self, left: Matrix<'m>, right: Matrix<'m>) -> Product<'m> {
        Product::serial(left, right).in_precision(self.precision)
    }

    /// Its block of a matrix that is shaped as the queries are.
    pub fn of<'m>(&self, matrix: Matrix<'m>) -> Matrix<'m> {
        matrix.rows(self.rows.clone()).columns(self.channels()).folded(self.heads.len())
    }

    fn scores<'s>(&self, scores: &'s [f32], piece: &Piece<'_>) -> Matrix<'s> {
        Matrix::new(scores, self.lines(), self.band.stride, self.band.stride).columns(piece.columns.clone())
    }

    /// `scores = left · rightᵀ`, where `right` is each piece's keys or values. Columns without a key get 0.
    pub fn score(&self, scores: &mut Vec<f32>, left: Matrix<'_>, right: impl for<'p> Fn(&Piece<'p>) -> Matrix<'p>) {
        let lines = self.lines();
        let stride = self.band.stride;
        scores.resize(lines * stride, 0.0);
        let mut filled = 0;
        for columns in self.pieces.iter().map(|piece| piece.columns.clone()).chain(std::iter::once(stride..stride)) {
            if filled < columns.start {
                scores.chunks_exact_mut(stride).for_each(|row| row[filled..columns.start].fill(0.0));
            }
            filled = columns.end;
        }
        let mut scores = MatrixMut::new(scores, lines, stride, stride);
        for piece in self.pieces {
            let right = right(piece).columns(self.key_channels());
            self.product(left, right.transposed()).write_to(scores.block(0..lines, piece.columns.clone()));
        }
    }

    /// This work's block of `result` becomes `scores · right`.
    pub fn mix(&self, result: &MatrixMut<'_>, scores: &[f32], right: impl for<'p> Fn(&Piece<'p>) -> Matrix<'p>) {
        // SAFETY: no other work has these queries and these heads.
        let block = || unsafe { result.shared_block(self.rows.clone(), self.channels()) }.folded(self.heads.len());
        if self.pieces.is_empty() {
            block().clear();
        }
        for (index, piece) in self.pieces.iter().enumerate() {
            let right = right(piece).columns(self.key_channels());
            self.product(self.scores(scores, piece), right).store(block(), index > 0);
        }
    }

    /// Adds `scoresᵀ · right` to the gradients of the keys (`side` 0) or the values (1).
    pub fn spread(&self, d_parts: &[[MatrixMut<'_>; 2]], side: usize, scores: &[f32], right: Matrix<'_>) {
        for piece in self.pieces {
            // SAFETY: one task does all the work of a key head in the rows of the batch that share slots.
            let block = unsafe { d_parts[piece.part][side].shared_block(piece.rows.clone(), self.key_channels()) };
            self.product(self.scores(scores, piece).transposed(), right).store(block, true);
        }
    }
}
