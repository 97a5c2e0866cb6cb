use burn::prelude::*;
use tacit_core::Slot;
use tacit_ops::KeyValues;

use crate::Output;
use crate::layer_cache::LayerCache;
use crate::pool::{Pool, Source};
use crate::standing::Standing;

/// The keys and values of earlier passes, with the attention rules ([`Sight`](tacit_core::Sight)s) that say who may attend to them.
///
/// In training it holds on to each pass's tensors, so gradients flow back through it. Outside
/// autodiff it writes them into a preallocated buffer. A clone is cheap, and goes its own way.
#[derive(Clone, Debug, Default)]
#[doc(alias = "KV cache")]
pub struct Cache {
    layers: Vec<LayerCache>,
    /// Takes the place of `layers` once another cache has joined.
    pool: Option<Pool>,
    /// For each row of the batch, each cached slot's sight; `None` is padding.
    pub(crate) sights: Vec<Vec<Option<Standing>>>,
    /// For a model that embeds the previous token: each row's last slot of text.
    pub(crate) latest: Vec<Option<Slot>>,
    /// For a custom model: each row's position ids, and for each cached slot where its pass ends.
    positions: Vec<Vec<usize>>,
    pass_ends: Vec<usize>,
    room: usize,
}

impl Cache {
    /// A cache that leaves room for this many slots after its first pass. It grows if need be.
    pub(crate) fn with_room(room: usize) -> Self {
        Self { room, ..Self::default() }
    }

    /// Lets later passes attend to the slots of a pass that ran on this cache.
    pub fn append(&mut self, output: &Output) {
        self.latest.clone_from(&output.latest);
        if let Some(pool) = &mut self.pool {
            let layers = output.memory.iter().map(|new| vec![new.clone()]).collect();
            pool.extend_rows(&Source { sights: &output.sights, layers });
            for (row, new) in self.sights.iter_mut().zip(&output.sights) {
                row.extend(new);
            }
            return self.close_gaps();
        }
        self.sights.resize(output.sights.len(), Vec::new());
        self.sights.iter_mut().zip(&output.sights).for_each(|(row, new)| row.extend(new));
        if let Some(row) = output.positions.first() {
            self.positions.resize(output.positions.len(), Vec::new());
            self.positions.iter_mut().zip(&output.positions).for_each(|(row, new)| row.extend(new));
            let end = self.pass_ends.len() + row.len();
            self.pass_ends.resize(end, end);
        }
        self.layers.resize(output.memory.len(), LayerCache::default());
        self.layers.iter_mut().zip(&output.memory).for_each(|(layer, new)| layer.append(new.clone(), self.room));
    }

    /// Keeps the given rows of the batch, in that order. A row may be named more than once: on the CPU, its
    /// copies then share what is cached so far.
    pub fn select_rows(&mut self, rows: &[usize]) {
        if self.sights.is_empty() || rows.iter().copied().eq(0..self.sights.len()) {
            return;
        }
        self.sights = rows.iter().map(|&row| self.sights[row].clone()).collect();
        self.positions = rows.iter().filter_map(|&row| self.positions.get(row).cloned()).collect();
        self.latest = rows.iter().filter_map(|&row| self.latest.get(row).copied()).collect();
        self.layers.iter_mut().for_each(|layer| layer.select_rows(rows));
        if let Some(pool) = &mut self.pool {
            pool.select_rows(rows);
            self.close_gaps();
        }
    }

    /// In generation with the built-in transformer: adds the rows of `other` after its own.
    ///
    /// From then on each row has a length of its own, and a new row takes the memory of one that has left.
    pub fn join(&mut self, other: &Self) {
        let mut pool = self.pool.take().unwrap_or_else(|| {
            let mut pool = Pool::new(self.room);
            pool.add_rows(&self.source());
            pool
        });
        self.layers.clear();
        pool.add_rows(&other.source());
        self.pool = Some(pool);
        self.sights.extend_from_slice(&other.sights);
        self.latest.extend(&other.latest);
        self.close_gaps();
    }

    /// A cache of as many rows, which hold no slot.
    pub fn emptied(&self) -> Self {
        Self { sights: vec![Vec::new(); self.sights.len()], latest: self.latest.clone(), ..Self::with_room(self.room) }
    }

    fn source(&self) -> Source<'_> {
        let depth = self.pool.as_ref().map_or(self.layers.len(), Pool::depth);
        Source { sights: &self.sights, layers: (0..depth).map(|layer| self.parts(layer)).collect() }
    }

    /// Moves all padding to the ends of the rows, as a pool has it.
    fn close_gaps(&mut self) {
        self.sights.iter_mut().for_each(|row| row.retain(Option::is_some));
        let longest = self.sights.iter().map(Vec::len).max().unwrap_or(0);
        self.sights.iter_mut().for_each(|row| row.resize(longest, None));
    }

    /// The position ids `[batch, length]` and the mask `[batch, length, length]` (true is masked) with which one pass
    /// over the cached slots and those of `new` computes what the separate passes would.
    pub(crate) fn replay(&self, new: &Output) -> (Vec<usize>, Vec<bool>) {
        let mut positions = Vec::new();
        let mut is_masked = Vec::new();
        for (row, (new_sights, new_positions)) in new.sights.iter().zip(&new.positions).enumerate() {
            positions.extend(self.positions.get(row).into_iter().flatten().chain(new_positions));
            let sights: Vec<_> = self.sights.get(row).into_iter().flatten().chain(new_sights).collect();
            for (query, sight) in sights.iter().enumerate() {
                let end = self.pass_ends.get(query).copied().unwrap_or(sights.len());
                let sees =
                    |key: usize| key < end && sight.zip(*sights[key]).is_some_and(|(own, key)| own.sees(&key, None));
                // Padding attends to itself too, since a row that is all masked would give NaN.
                is_masked.extend((0..sights.len()).map(|key| key != query && !sees(key)));
            }
        }
        (positions, is_masked)
    }

    /// A layer's keys and values, one part after another. With loops, each loop has its own layers.
    pub fn memory(&self, layer: usize) -> Vec<KeyValues> {
        self.parts(layer).into_iter().map(KeyValues::padded).collect()
    }

    /// Changes each tensor that gradients may flow through, always in the same order.
    pub(crate) fn replace_tensors(&mut self, mut change: impl FnMut(Tensor<3>) -> Tensor<3>) {
        for part in self.layers.iter_mut().flat_map(LayerCache::held_parts) {
            part.keys = change(part.keys.clone());
            part.values = change(part.values.clone());
        }
    }

    /// A layer's parts as they are stored, for attention to read in place.
    pub(crate) fn parts(&self, layer: usize) -> Vec<KeyValues> {
        match &self.pool {
            Some(pool) => pool.part(layer).into_iter().collect(),
            None => self.layers.get(layer).map_or_else(Vec::new, LayerCache::parts),
        }
    }
}
