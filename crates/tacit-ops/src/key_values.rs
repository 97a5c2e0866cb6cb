use burn::prelude::*;

use crate::Ragged;
use crate::cpu::Buffer;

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

    /// `[batch, slots, width]`, as if it were padded.
    pub fn dims(&self) -> [usize; 3] {
        let dims = self.keys.dims();
        self.rows.as_ref().map_or(dims, |rows| [rows.rows().len(), rows.length(), dims[2]])
    }

    /// In tensors of those dimensions.
    pub fn padded(self) -> Self {
        let Some(rows) = &self.rows else { return self };
        Self::new(rows.padded(self.keys), rows.padded(self.values))
    }

    /// The given rows of the batch, with nothing copied.
    pub fn select_rows(&mut self, rows: &[usize]) {
        let slots = self.dims()[1];
        self.rows = Some(Ragged::new(rows.iter().map(|&row| self.slots_of(row, slots)), slots));
    }

    /// On the CPU and outside autodiff: copies each row of `new` into the slots from its item of `starts` on.
    pub fn written(self, new: &Self, starts: &[usize]) -> Self {
        let [_, slots, width] = new.dims();
        let write = |into: Tensor<3>, from: &Tensor<3>| {
            let mut into = Buffer::of(into);
            let from = Buffer::of(from.clone());
            for (row, start) in starts.iter().enumerate() {
                let source = new.slots_of(row, slots);
                let source = &from[source.start * width..source.end * width];
                into[start * width..][..source.len()].copy_from_slice(source);
            }
            into.into_tensor()
        };
        Self { keys: write(self.keys, &new.keys), values: write(self.values, &new.values), rows: self.rows }
    }

    fn slots_of(&self, row: usize, slots: usize) -> std::ops::Range<usize> {
        Ragged::slots_of(self.rows.as_ref(), row, slots)
    }
}
