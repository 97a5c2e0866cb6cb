//! How rows of different lengths lie in one tensor.

use burn::prelude::*;
use tacit_ops::internal::Ragged;
use tacit_ops::{bucket, is_cpu};

/// Rows that are padded to `[batch, length]`, or else packed one after another into `[1, slots]`.
#[derive(Clone)]
pub struct Packing {
    pub dims: [usize; 2],
    /// `None` if they are padded.
    pub rows: Option<Ragged>,
}

impl Packing {
    pub fn padded(batch: usize, length: usize) -> Self {
        Self { dims: [batch, length], rows: None }
    }

    /// Rows of these `lengths`, none over `length`, in a tensor of `slots`.
    pub fn packed(lengths: impl Iterator<Item = usize>, length: usize, slots: usize) -> Self {
        let rows = lengths.scan(0, |end, length| Some(std::mem::replace(end, *end + length)..*end));
        Self { dims: [1, slots], rows: Some(Ragged::new(rows, length)) }
    }

    /// Packed where that saves work on `device`. A GPU packs into a bucket, and pads again for attention, so it must
    /// save more.
    pub fn best(lengths: impl ExactSizeIterator<Item = usize> + Clone, length: usize, device: &Device) -> Self {
        let padded = lengths.len() * length;
        let slots = bucket(lengths.clone().sum::<usize>().max(1), device);
        let saves = if is_cpu(device) { slots < padded } else { 4 * slots <= 3 * padded };
        if saves { Self::packed(lengths, length, slots) } else { Self::padded(lengths.len(), length) }
    }

    /// The place of a row's first slot, with both dimensions counted as one.
    pub fn start(&self, row: usize) -> usize {
        self.rows.as_ref().map_or(row * self.dims[1], |rows| rows.rows()[row].start)
    }

    /// Each row's items in their places, with `padding` in the rest.
    pub fn spread<T: Clone>(&self, rows: impl Iterator<Item = impl Iterator<Item = T>>, padding: T) -> Vec<T> {
        let mut places = Vec::with_capacity(self.dims[0] * self.dims[1]);
        for (row, items) in rows.enumerate() {
            places.resize(self.start(row), padding.clone());
            places.extend(items);
        }
        places.resize(self.dims[0] * self.dims[1], padding);
        places
    }

    /// `x`, whose leading dimensions count as one, in these.
    pub fn shaped<const D: usize>(&self, x: Tensor<D>) -> Tensor<3> {
        let width = x.dims()[D - 1];
        x.reshape([self.dims[0], self.dims[1], width])
    }

    /// `x` as `[batch, length, width]`.
    pub fn unpacked(&self, x: Tensor<3>) -> Tensor<3> {
        self.rows.iter().fold(x, |x, rows| rows.padded(x))
    }
}
