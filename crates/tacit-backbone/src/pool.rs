//! Keys and values of rows that come and go: one tensor for each layer, in which each row has a stretch of its own.

use std::ops::Range;

use burn::prelude::*;
use tacit_ops::KeyValues;
use tacit_ops::internal::Ragged;

use crate::standing::Standing;

/// Rows that hold slots, as a cache or a pass has them. `None` is padding, which a pool does not store.
pub struct Source<'a> {
    pub sights: &'a [Vec<Option<Standing>>],
    /// For each layer, its parts one after another. Empty if no row has a slot.
    pub layers: Vec<Vec<KeyValues>>,
}

#[derive(Clone, Debug, Default)]
pub struct Pool {
    /// Each is `[1, size, width]`.
    layers: Vec<KeyValues>,
    size: usize,
    rows: Vec<Stretch>,
    /// The slots that a row gets beyond those that it holds.
    spare: usize,
}

#[derive(Clone, Debug)]
struct Stretch {
    filled: Range<usize>,
    end: usize,
}

impl Source<'_> {
    fn counts(&self) -> Vec<usize> {
        self.sights.iter().map(|row| row.iter().flatten().count()).collect()
    }
}

impl Pool {
    /// One without rows, whose rows are expected to grow by `room` slots.
    pub fn new(room: usize) -> Self {
        Self { spare: room.clamp(32, 256), ..Self::default() }
    }

    /// Adds the rows of `source` after its own.
    pub fn add_rows(&mut self, source: &Source<'_>) {
        let first = self.rows.len();
        let counts = source.counts();
        self.rows.resize(first + counts.len(), Stretch { filled: 0..0, end: 0 });
        for (row, &count) in (first..).zip(&counts) {
            let needed = self.with_spare(count);
            let Some(start) = self.gap(needed) else {
                self.repack(&[vec![0; first], counts].concat());
                break;
            };
            self.rows[row] = Stretch { filled: start..start, end: start + needed };
        }
        self.write(first, source);
    }

    /// Adds each row of `source` to its own row.
    pub fn extend_rows(&mut self, source: &Source<'_>) {
        let counts = source.counts();
        if self.rows.iter().zip(&counts).any(|(row, count)| row.filled.end + count > row.end) {
            self.repack(&counts);
        }
        self.write(0, source);
    }

    pub fn select_rows(&mut self, rows: &[usize]) {
        let mut is_taken = vec![false; self.rows.len()];
        let select = |&row: &usize| {
            let Stretch { filled, end } = self.rows[row].clone();
            // A second copy has no room, and so moves out before it grows.
            Stretch { end: if std::mem::replace(&mut is_taken[row], true) { filled.end } else { end }, filled }
        };
        self.rows = rows.iter().map(select).collect();
    }

    /// A layer's rows, as if they were padded to the longest.
    pub fn part(&self, layer: usize) -> Option<KeyValues> {
        let longest = self.rows.iter().map(|row| row.filled.len()).max()?;
        let rows = Ragged::new(self.rows.iter().map(|row| row.filled.clone()), longest);
        Some(self.layers.get(layer)?.clone().with_rows(Some(rows)))
    }

    pub fn depth(&self) -> usize {
        self.layers.len()
    }

    fn with_spare(&self, count: usize) -> usize {
        count + self.spare.max(count / 2)
    }

    /// The start of the first free stretch of this length.
    fn gap(&self, needed: usize) -> Option<usize> {
        let mut taken: Vec<_> = self.rows.iter().map(|row| (row.filled.start, row.end)).collect();
        taken.sort_unstable();
        let mut free = 0;
        for (start, end) in taken.into_iter().chain([(self.size, self.size)]) {
            if start >= free + needed {
                return Some(free);
            }
            free = free.max(end);
        }
        None
    }

    /// Moves all rows into new tensors, with room for `coming` slots in each row and for half as many rows again.
    fn repack(&mut self, coming: &[usize]) {
        let mut moves = Vec::new();
        let mut start = 0;
        for (row, coming) in coming.iter().enumerate() {
            let filled = self.rows[row].filled.clone();
            let end = start + self.with_spare(filled.len() + coming);
            self.rows[row] = Stretch { filled: start..start + filled.len(), end };
            moves.push((filled, start));
            start = end;
        }
        self.size = start + start / 2;
        for layer in &mut self.layers {
            *layer = empty_like(layer, self.size).copied(layer, &moves);
        }
    }

    /// Copies the slots of `source` behind what the rows from `first` on hold.
    fn write(&mut self, first: usize, source: &Source<'_>) {
        let rows = &mut self.rows[first..];
        let mut old = std::mem::take(&mut self.layers).into_iter();
        for parts in &source.layers {
            let mut layer = old.next().unwrap_or_else(|| empty_like(&parts[0], self.size));
            let mut ends: Vec<_> = rows.iter().map(|row| row.filled.end).collect();
            let mut offset = 0;
            for part in parts {
                let length = part.dims()[1];
                let mut moves = Vec::new();
                for (row, (sights, end)) in source.sights.iter().zip(&mut ends).enumerate() {
                    let mut from = part.slots_of(row, length).start;
                    for run in sights[offset..][..length].chunk_by(|a, b| a.is_some() == b.is_some()) {
                        if run[0].is_some() {
                            moves.push((from..from + run.len(), *end));
                            *end += run.len();
                        }
                        from += run.len();
                    }
                }
                layer = layer.copied(part, &moves);
                offset += length;
            }
            self.layers.push(layer);
        }
        self.layers.extend(old);
        rows.iter_mut().zip(source.counts()).for_each(|(row, count)| row.filled.end += count);
    }
}

fn empty_like(other: &KeyValues, size: usize) -> KeyValues {
    let empty = || Tensor::zeros([1, size, other.dims()[2]], &other.keys.device());
    KeyValues::new(empty(), empty())
}
