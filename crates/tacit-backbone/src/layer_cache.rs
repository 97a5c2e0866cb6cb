//! One layer's cached keys and values.

use std::collections::HashSet;

use burn::prelude::*;
use tacit_ops::internal::Ragged;
use tacit_ops::{KeyValues, gather_rows, is_cpu};

#[derive(Clone, Debug, Default)]
pub struct LayerCache {
    /// Passes that are held as they came. Rows may share them.
    parts: Vec<KeyValues>,
    /// The passes after those.
    buffer: Option<Buffer>,
}

/// Room `[rows, capacity, width]`, which passes are written into.
#[derive(Clone, Debug)]
struct Buffer {
    room: KeyValues,
    filled: usize,
    /// On the CPU, its row for each row of the batch. A GPU copies the rows that stay.
    owners: Option<Vec<usize>>,
}

impl LayerCache {
    /// A new buffer gets `spare` slots beyond this pass's.
    pub fn append(&mut self, new: KeyValues, spare: usize) {
        // The first pass is the prompt, which the CPU need not copy or pad.
        if new.keys.is_autodiff() || (self.parts.is_empty() && is_cpu(&new.keys.device())) {
            self.close();
            return self.parts.push(new);
        }
        self.buffer = Some(self.buffer.take().unwrap_or_else(|| Buffer::new(&new, spare)).followed_by(new));
    }

    pub fn select_rows(&mut self, rows: &[usize]) {
        let is_on_cpu = self.buffer.as_ref().is_some_and(|buffer| buffer.owners.is_some());
        if is_on_cpu && rows.iter().collect::<HashSet<_>>().len() < rows.len() {
            // Copies of a row go on differently, each in a new buffer.
            self.close();
        }
        self.parts.iter_mut().for_each(|part| part.select_rows(rows));
        self.buffer.iter_mut().for_each(|buffer| buffer.select_rows(rows));
    }

    pub fn parts(&self) -> Vec<KeyValues> {
        self.parts.iter().cloned().chain(self.buffer.as_ref().map(Buffer::contents)).collect()
    }

    pub fn held_parts(&mut self) -> &mut [KeyValues] {
        &mut self.parts
    }

    fn close(&mut self) {
        self.parts.extend(self.buffer.take().as_ref().map(Buffer::contents));
    }
}

impl Buffer {
    fn new(first: &KeyValues, spare: usize) -> Self {
        let [batch, slots, width] = first.dims();
        let device = first.keys.device();
        let empty = || Tensor::zeros([batch, slots + spare, width], &device);
        Self {
            room: KeyValues::new(empty(), empty()),
            filled: 0,
            owners: is_cpu(&device).then(|| (0..batch).collect()),
        }
    }

    fn followed_by(self, new: KeyValues) -> Self {
        let Self { mut room, filled, owners } = self;
        let [rows, mut capacity, width] = room.dims();
        let end = filled + new.dims()[1];
        if capacity < end {
            capacity = 2 * end;
            room = both(room, |old| {
                let larger = Tensor::zeros([rows, capacity, width], &old.device());
                larger.slice_assign(s![.., 0..filled, ..], old.narrow(1, 0, filled))
            });
        }
        room = match &owners {
            Some(owners) => room.written(&new, &owners.iter().map(|row| row * capacity + filled).collect::<Vec<_>>()),
            None => {
                let new = new.padded();
                let write = |room: Tensor<3>, new| room.slice_assign(s![.., filled..end, ..], new);
                KeyValues::new(write(room.keys, new.keys), write(room.values, new.values))
            }
        };
        Self { room, filled: end, owners }
    }

    fn select_rows(&mut self, rows: &[usize]) {
        let [all, capacity, width] = self.room.dims();
        let select =
            |x: Tensor<3>| gather_rows(x.reshape([all, capacity * width]), rows).reshape([rows.len(), capacity, width]);
        match &mut self.owners {
            Some(owners) => *owners = rows.iter().map(|&row| owners[row]).collect(),
            None => self.room = both(self.room.clone(), select),
        }
    }

    fn contents(&self) -> KeyValues {
        let [all, capacity, _] = self.room.dims();
        let owners = self.owners.clone().unwrap_or_else(|| (0..all).collect());
        let rows = owners.iter().map(|row| row * capacity..row * capacity + self.filled);
        self.room.clone().with_rows(Some(Ragged::new(rows, self.filled)))
    }
}

fn both(memory: KeyValues, change: impl Fn(Tensor<3>) -> Tensor<3>) -> KeyValues {
    KeyValues::new(change(memory.keys), change(memory.values))
}
