use std::ops::Range;
use std::sync::Arc;

use burn::prelude::*;

use crate::gather_rows;

/// Where each row of a batch lies among the slots of a tensor, whose first two dimensions count as one.
///
/// Rows may differ in length, and several may share their slots. They stand for rows that are padded to one length.
#[derive(Clone, Debug)]
pub struct Ragged {
    rows: Arc<[Range<usize>]>,
    length: usize,
}

impl Ragged {
    /// These ranges of slots, none longer than `length`.
    pub fn new(rows: impl IntoIterator<Item = Range<usize>>, length: usize) -> Self {
        let rows: Arc<[_]> = rows.into_iter().collect();
        assert!(rows.iter().all(|row| row.len() <= length));
        Self { rows, length }
    }

    /// Each row's slots.
    pub fn rows(&self) -> &[Range<usize>] {
        &self.rows
    }

    /// The slots of `row`: packed as `rows` say, or else padded to `length`.
    pub(crate) fn slots_of(rows: Option<&Self>, row: usize, length: usize) -> Range<usize> {
        rows.map_or(row * length..(row + 1) * length, |rows| rows.rows[row].clone())
    }

    /// The padded length of a row.
    pub fn length(&self) -> usize {
        self.length
    }

    /// `x` as `[batch, length, width]`. Padding repeats the first slot.
    pub fn padded(&self, x: Tensor<3>) -> Tensor<3> {
        let padded = |row: &Range<usize>| row.clone().chain(std::iter::repeat(0)).take(self.length);
        let dims = [self.rows.len(), self.length, x.dims()[2]];
        gather_rows(x, &self.rows.iter().flat_map(padded).collect::<Vec<_>>()).reshape(dims)
    }

    /// The reverse, for rows that share no slot.
    pub(crate) fn packed(&self, padded: Tensor<3>, dims: [usize; 3]) -> Tensor<3> {
        let places = self.places(dims[0] * dims[1]).into_iter().map(|[row, slot]| row * self.length + slot);
        gather_rows(padded, &places.collect::<Vec<_>>()).reshape(dims)
    }

    /// For each of `count` slots, its row and its index there. One that is in no row counts as the first of all.
    pub(crate) fn places(&self, count: usize) -> Vec<[usize; 2]> {
        let mut places = vec![[0; 2]; count];
        for (row, slots) in self.rows.iter().enumerate() {
            places[slots.clone()].iter_mut().enumerate().for_each(|(slot, place)| *place = [row, slot]);
        }
        places
    }
}
