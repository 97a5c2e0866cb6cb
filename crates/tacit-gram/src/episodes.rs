//! Deep supervision: the examples that are in the batch, each with its state, from one update to the next.
//!
//! Rows finish at different times, and each is then replaced from the fresh batch. So one update sees
//! every depth, and memory holds one state for each row however many steps an example stays.

use burn::prelude::*;
use rand::RngExt;
use tacit_core::{Carry, Streams};

use crate::board::LabelledBoard;
use crate::network::pick;
use crate::{Board, Gram, State};

pub struct Episodes {
    pub examples: Vec<LabelledBoard>,
    /// Outside autodiff.
    pub state: State,
    clocks: Vec<Clock>,
}

#[derive(Clone, Copy)]
struct Clock {
    /// Supervision steps until the row is replaced.
    left: usize,
    /// Supervision steps until it may halt.
    bound: usize,
}

impl Episodes {
    /// Continues from what `carry` holds under `name`, with `fresh` examples in the rows that have finished. This shard
    /// is the rows from `first` on, in a global batch of `all`.
    pub fn resume(
        model: &Gram,
        carry: &mut Carry,
        name: &str,
        fresh: &[LabelledBoard],
        streams: &[Streams],
        (first, all): (usize, usize),
    ) -> Self {
        let steps = model.config.supervision_steps;
        let rows = fresh.len();
        let clock = |row: usize, left: usize| {
            let mut rng = streams[row].named("exploration").rng();
            let explores = rng.random_bool(model.config.exploration);
            Clock { left, bound: if explores { rng.random_range(steps.min(2)..=steps) } else { 0 } }
        };
        let Some(mut episodes) = Self::take(model, carry, name, rows) else {
            let clocks = (0..rows).map(|row| clock(row, steps - (first + row) * steps / all)).collect();
            return Self { examples: fresh.to_vec(), state: model.start(streams), clocks };
        };
        let mut sources: Vec<_> = (0..rows).collect();
        let mut starting = Vec::new();
        for row in 0..rows {
            if episodes.clocks[row].left == 0 {
                episodes.examples[row] = fresh[row].clone();
                episodes.clocks[row] = clock(row, steps);
                sources[row] = rows + starting.len();
                starting.push(streams[row]);
            }
        }
        if !starting.is_empty() {
            let old = episodes.state;
            let new = model.start(&starting);
            let merged = |old, new| pick(Tensor::cat(vec![old, new], 0), &sources);
            episodes.state = State { high: merged(old.high, new.high), low: merged(old.low, new.low) };
        }
        episodes
    }

    /// Ends a supervision step in `state`. A row for which `halts` holds is finished, unless it explores.
    pub fn store(self, state: State, halts: &[bool], carry: &mut Carry, name: &str) {
        let mut numbers = Vec::new();
        for (row, (LabelledBoard { board, target }, clock)) in self.examples.iter().zip(self.clocks).enumerate() {
            let bound = clock.bound.saturating_sub(1);
            let left = if bound == 0 && halts.get(row) == Some(&true) { 0 } else { clock.left - 1 };
            numbers.extend(
                [left, bound, board.puzzle].iter().chain(&board.cells).chain(target).map(|&number| number as f32),
            );
        }
        let dims = [self.examples.len(), numbers.len() / self.examples.len()];
        carry
            .put(&format!("{name}.rows"), Tensor::<2>::from_data(TensorData::new(numbers, dims), &state.high.device()));
        carry.put(&format!("{name}.high"), state.high);
        carry.put(&format!("{name}.low"), state.low);
    }

    /// `None` at the start, and after a change of the batch size.
    fn take(model: &Gram, carry: &mut Carry, name: &str, rows: usize) -> Option<Self> {
        let cells = model.config.cells;
        let dims = model.dims(rows);
        let mut part =
            |part: &str, shape: &[usize]| carry.0.remove(&format!("{name}.{part}")).filter(|flat| flat.shape == shape);
        let state = State { high: part("high", &dims)?.into_tensor(), low: part("low", &dims)?.into_tensor() };
        let numbers = tacit_ops::read(part("rows", &[rows, 3 + 2 * cells])?.values);
        let numbers: Vec<_> = numbers.into_iter().map(|number| number as usize).collect();
        let row = |numbers: &[usize]| {
            let (board, target) = numbers[3..].split_at(cells);
            let example =
                LabelledBoard { board: Board { cells: board.into(), puzzle: numbers[2] }, target: target.into() };
            (example, Clock { left: numbers[0], bound: numbers[1] })
        };
        let (examples, clocks) = numbers.chunks(3 + 2 * cells).map(row).unzip();
        Some(Self { examples, state, clocks })
    }
}
