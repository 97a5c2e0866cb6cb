//! Rows of slots, padded to one length, and the masks and indices that follow from them.

use burn::prelude::*;
use tacit_core::{Sight, Slot};
use tacit_ops::{Mask, Rotation, bucket};

use crate::{BackboneConfig, Cache, Read};

pub struct Grid<'a> {
    pub rows: Vec<&'a [Slot]>,
    /// The padded length of a row.
    pub length: usize,
    /// The device whose buckets lengths are padded to.
    buckets: Option<Device>,
}

/// The slots for which a block computes more than keys and values.
pub struct Queries {
    /// Their indices in `[batch * length]`, padded to the same count in each row; `None` is all.
    pub picks: Option<Vec<usize>>,
    pub rotation: Option<Rotation>,
    pub mask: Mask,
}

impl<'a> Grid<'a> {
    pub fn new(rows: Vec<&'a [Slot]>) -> Self {
        let length = rows.iter().map(|row| row.len()).max().unwrap_or(0).max(1);
        Self { rows, length, buckets: None }
    }

    pub fn bucketed(self, device: Device) -> Self {
        Self { length: bucket(self.length, &device), buckets: Some(device), ..self }
    }

    /// Every place in row order; `None` is padding.
    pub fn places(&self) -> impl Iterator<Item = Option<&'a Slot>> {
        self.rows.iter().flat_map(|&row| (0..self.length).map(|index| row.get(index)))
    }

    pub fn positions(&self) -> Vec<usize> {
        self.places().map(|slot| slot.map_or(0, |slot| slot.position)).collect()
    }

    pub fn sights(&self) -> Vec<Vec<Option<Sight>>> {
        let padded = |row: &&[Slot]| (0..self.length).map(|index| row.get(index).map(|slot| slot.sight)).collect();
        self.rows.iter().map(padded).collect()
    }

    /// For each row, the indices of the slots to read.
    pub fn chosen(&self, read: Read<'_>) -> Vec<Vec<usize>> {
        let of_row = |(row, slots): (usize, &&[Slot])| {
            let wanted = |&index: &usize| match read {
                Read::Targets => slots[index].target.is_some(),
                Read::Last => index + 1 == slots.len(),
                Read::All => true,
                Read::Where(holds) => holds(row, &slots[index]),
            };
            (0..slots.len()).filter(wanted).collect()
        };
        self.rows.iter().enumerate().map(of_row).collect()
    }

    /// The `chosen` slots as queries. Their keys are the cache, this grid, and `extra` open keys.
    pub fn queries(&self, chosen: &[Vec<usize>], cache: &Cache, extra: usize, config: &BackboneConfig) -> Queries {
        let count = chosen.iter().map(Vec::len).max().unwrap_or(0).max(1);
        let count = self.buckets.iter().fold(count, bucket);
        let cached = cache.sights.first().map_or(0, Vec::len);
        let keys = cached + self.length + extra;
        let mut visible = vec![false; self.rows.len() * count * keys];
        let mut picks = Vec::new();
        let mut positions = Vec::new();
        for (row, (slots, lines)) in self.rows.iter().zip(visible.chunks_exact_mut(count * keys)).enumerate() {
            for (&index, line) in chosen[row].iter().zip(lines.chunks_exact_mut(keys)) {
                let sight = slots[index].sight;
                for (visible, other) in line.iter_mut().zip(cache.sights.get(row).into_iter().flatten()) {
                    *visible = other.is_some_and(|other| sight.sees(&other));
                }
                for (visible, other) in line[cached..].iter_mut().zip(*slots) {
                    *visible = sight.sees(&other.sight);
                }
                line[cached + index] = true;
                line[cached + self.length..].fill(true);
                picks.push(row * self.length + index);
                positions.push(slots[index].position);
            }
            picks.resize((row + 1) * count, 0);
            positions.resize((row + 1) * count, 0);
        }
        let in_place = count == self.length && chosen.iter().all(|row| row.iter().copied().eq(0..row.len()));
        Queries {
            picks: (!in_place).then_some(picks),
            rotation: config.rotation(&positions),
            mask: Mask::new([self.rows.len(), count, keys], visible),
        }
    }
}
