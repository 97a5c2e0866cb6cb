//! Rows of slots, and the masks and indices that follow from them.

use burn::prelude::*;
use tacit_core::Slot;
use tacit_ops::{Mask, Rotation, bucket};

use crate::packing::Packing;
use crate::rotary::{Coordinates, LayerKind, coordinates};
use crate::standing::Standing;
use crate::{BackboneConfig, Cache, Read};

pub struct Grid<'a> {
    pub rows: Vec<&'a [Slot]>,
    /// The padded length of a row, in which masks and caches count.
    pub length: usize,
    pub packing: Packing,
    /// The device whose buckets lengths are padded to.
    buckets: Option<Device>,
}

/// The slots for which a block computes more than keys and values.
#[derive(Clone)]
pub struct Queries {
    /// Their places among the block's inputs; `None` is all.
    pub picks: Option<Vec<usize>>,
    pub packing: Packing,
    pub rotation: Option<Rotation>,
    pub mask: Mask,
}

impl<'a> Grid<'a> {
    /// Padded to the longest row and at least to `least`, and then to a bucket.
    pub fn new(rows: Vec<&'a [Slot]>, least: usize, buckets: Option<Device>) -> Self {
        let length = buckets.iter().fold(rows.iter().map(|row| row.len()).fold(least.max(1), usize::max), bucket);
        Self { packing: Packing::padded(rows.len(), length), rows, length, buckets }
    }

    pub fn lengths(&self) -> impl ExactSizeIterator<Item = usize> + Clone {
        self.rows.iter().map(|row| row.len())
    }

    /// Every place of its tensors; `None` is padding.
    pub fn places(&self) -> Vec<Option<&'a Slot>> {
        self.packing.spread(self.rows.iter().map(|&row| row.iter().map(Some)), None)
    }

    pub fn positions(&self) -> Vec<usize> {
        self.packing.spread(self.rows.iter().map(|row| row.iter().map(|slot| slot.position)), 0)
    }

    pub fn coordinates(&self) -> Vec<Coordinates> {
        self.packing.spread(self.rows.iter().map(|row| row.iter().map(coordinates)), Coordinates::default())
    }

    pub fn sights(&self) -> Vec<Vec<Option<Standing>>> {
        let padded = |row: &&[Slot]| (0..self.length).map(|index| row.get(index).map(Standing::of)).collect();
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

    /// The `chosen` slots as queries of their own, packed as suits `device`; or with `None` all, in the grid's places.
    /// Their keys are the cache, this grid, and `extra` open keys.
    pub fn queries(
        &self,
        chosen: Option<(&[Vec<usize>], &Device)>,
        cache: &Cache,
        extra: usize,
        config: &BackboneConfig,
        kind: LayerKind,
    ) -> Queries {
        let every = self.chosen(Read::All);
        let indices = chosen.map_or(&every[..], |(indices, _)| indices);
        let (count, packing) = chosen.map_or((self.length, self.packing.clone()), |(indices, device)| {
            let count = self.buckets.iter().fold(indices.iter().map(Vec::len).fold(1, usize::max), bucket);
            (count, Packing::best(indices.iter().map(Vec::len), count, device))
        });
        let cached = cache.sights.first().map_or(0, Vec::len);
        let keys = cached + self.length + extra;
        let mut visible = vec![false; self.rows.len() * count * keys];
        for (row, (slots, lines)) in self.rows.iter().zip(visible.chunks_exact_mut(count * keys)).enumerate() {
            for (&index, line) in indices[row].iter().zip(lines.chunks_exact_mut(keys)) {
                let sight = Standing::of(&slots[index]);
                for (visible, other) in line.iter_mut().zip(cache.sights.get(row).into_iter().flatten()) {
                    *visible = other.is_some_and(|other| sight.sees(&other, kind.window));
                }
                for (visible, other) in line[cached..].iter_mut().zip(*slots) {
                    *visible = sight.sees(&Standing::of(other), kind.window);
                }
                line[cached + index] = true;
                line[cached + self.length..].fill(true);
            }
        }
        let of_row = |row: usize| {
            indices[row]
                .iter()
                .map(move |&index| (self.packing.start(row) + index, coordinates(&self.rows[row][index])))
        };
        let (picks, positions): (Vec<_>, Vec<_>) =
            packing.spread((0..indices.len()).map(of_row), Default::default()).into_iter().unzip();
        Queries {
            picks: chosen.map(|_| picks),
            rotation: config.rotation(kind, &positions),
            mask: Mask::ragged([self.rows.len(), count, keys], visible, packing.rows.clone()),
            packing,
        }
    }
}
