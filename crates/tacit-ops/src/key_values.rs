use std::ops::Range;

use burn::prelude::*;

use crate::cpu::Buffer;
use crate::{Ragged, is_cpu};

/// The keys and values of some positions, each `[batch, slots, key heads * head size]`; `slots` is the sequence length.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct KeyValues {
    /// The keys, already rotated if positions are rotary.
    pub keys: Tensor<3>,
    /// The values.
    pub values: Tensor<3>,
    /// Where the batch's rows are, if they are not the first dimension.
    pub(crate) rows: Option<Ragged>,
}

impl KeyValues {
    /// Pairs keys with their values.
    ///
    /// # Panics
    /// If their shapes differ.
    pub fn new(keys: Tensor<3>, values: Tensor<3>) -> Self {
        assert_eq!(keys.dims(), values.dims());
        Self { keys, values, rows: None }
    }

    /// Whether each row of the batch is at the start of that row of the tensors, and all are as long.
    pub(crate) fn starts_each_row(&self) -> bool {
        let ([batch, used, _], [rows, capacity, _]) = (self.dims(), self.keys.dims());
        let is_at_start = |row| self.slots_of(row, used) == (row * capacity..row * capacity + used);
        batch == rows && used <= capacity && (0..batch).all(is_at_start)
    }

    pub(crate) fn join(parts: &[Self]) -> Self {
        if let [only] = parts {
            return only.clone();
        }
        let (keys, values) = parts.iter().cloned().map(Self::padded).map(|part| (part.keys, part.values)).unzip();
        Self::new(Tensor::cat(keys, 1), Tensor::cat(values, 1))
    }
}

#[doc(hidden)]
impl KeyValues {
    /// The same tensors, holding these rows.
    pub fn with_rows(self, rows: Option<Ragged>) -> Self {
        Self { rows, ..self }
    }

    /// Where its rows are, if they are not the first dimension.
    pub fn rows(&self) -> Option<&Ragged> {
        self.rows.as_ref()
    }

    /// `[batch, slots, width]`, as if it were padded.
    pub fn dims(&self) -> [usize; 3] {
        let dims = self.keys.dims();
        self.rows.as_ref().map_or(dims, |rows| [rows.rows().len(), rows.length(), dims[2]])
    }

    /// In tensors of those dimensions.
    pub fn padded(self) -> Self {
        let Some(rows) = &self.rows else { return self };
        if !is_cpu(&self.keys.device()) && self.starts_each_row() {
            return Self::new(self.keys.narrow(1, 0, rows.length()), self.values.narrow(1, 0, rows.length()));
        }
        Self::new(rows.padded(self.keys), rows.padded(self.values))
    }

    /// The given rows of the batch, with nothing copied.
    pub fn select_rows(&mut self, rows: &[usize]) {
        let slots = self.dims()[1];
        self.rows = Some(Ragged::new(rows.iter().map(|&row| self.slots_of(row, slots)), slots));
    }

    /// On the CPU and outside autodiff: copies each row of `new` into the slots from its item of `starts` on.
    pub fn written(self, new: &Self, starts: &[usize]) -> Self {
        let slots = new.dims()[1];
        let moves: Vec<_> = starts.iter().enumerate().map(|(row, &start)| (new.slots_of(row, slots), start)).collect();
        self.copied(new, &moves)
    }

    /// Outside autodiff: copies each range of the slots of `from` to its own slots from the given one on.
    pub fn copied(self, from: &Self, moves: &[(Range<usize>, usize)]) -> Self {
        let copy = if is_cpu(&self.keys.device()) { copy_in_place } else { copy_portably };
        Self {
            keys: copy(self.keys, &from.keys, moves),
            values: copy(self.values, &from.values, moves),
            rows: self.rows,
        }
    }

    /// Where a row of the batch is among all its slots, if rows are padded to `slots`.
    pub fn slots_of(&self, row: usize, slots: usize) -> Range<usize> {
        Ragged::slots_of(self.rows.as_ref(), row, slots)
    }
}

fn copy_in_place(into: Tensor<3>, from: &Tensor<3>, moves: &[(Range<usize>, usize)]) -> Tensor<3> {
    let width = from.dims()[2];
    let mut into = Buffer::of(into);
    let from = Buffer::of(from.clone());
    for (source, start) in moves {
        let source = &from[source.start * width..source.end * width];
        into[start * width..][..source.len()].copy_from_slice(source);
    }
    into.into_tensor()
}

fn copy_portably(into: Tensor<3>, from: &Tensor<3>, moves: &[(Range<usize>, usize)]) -> Tensor<3> {
    let dims = into.dims();
    let from: Tensor<2> = from.clone().flatten(0, 1);
    let copy = |into: Tensor<2>, (source, start): &(Range<usize>, usize)| {
        into.slice_assign(
            [*start..start + source.len(), 0..dims[2]],
            from.clone().narrow(0, source.start, source.len()),
        )
    };
    moves.iter().filter(|(source, _)| !source.is_empty()).fold(into.flatten(0, 1), copy).reshape(dims)
}

#[test]
fn slots_are_copied_alike_on_any_device() {
    let device = Device::flex();
    let from = Tensor::from_data([[[1.0, 2.0], [3.0, 4.0]], [[5.0, 6.0], [7.0, 8.0]]], &device);
    for copy in [copy_in_place, copy_portably] {
        let into = copy(Tensor::zeros([1, 4, 2], &device), &from, &[(1..3, 2), (0..0, 1), (3..4, 0)]);
        assert_eq!(crate::read(into), [7.0, 8.0, 0.0, 0.0, 3.0, 4.0, 5.0, 6.0]);
    }
}
