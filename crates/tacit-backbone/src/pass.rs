use burn::prelude::*;
use tacit_core::{Slot, Streams, Target};
use tacit_ops::KeyValues;

use crate::Hooks;
use crate::standing::Standing;

/// The settings of one forward pass.
#[derive(Clone)]
#[non_exhaustive]
pub struct Pass<'a> {
    /// The tables `[rows, width]` behind [`Input::Vector`](tacit_core::Input::Vector), by name.
    pub vectors: Vec<(&'static str, Tensor<2>)>,
    /// Whose final states to compute. Default [`Read::Targets`].
    pub read: Read<'a>,
    /// Turns dropout on.
    pub dropout: Option<Streams>,
    /// How often the stack of blocks runs. Default 1.
    pub loops: usize,
    /// `[1, 1, width]`: multiplies what each block adds after the first loop. Default none.
    pub loop_gate: Option<Tensor<3>>,
    /// Whether to fill [`Output::layers`].
    pub keep_layers: bool,
    /// With `keep_layers`, the index of the one slot of each row whose states are kept. Default: all are.
    pub layers_at: Option<Vec<usize>>,
    /// Changes to what happens inside the blocks.
    pub hooks: Option<&'a dyn Hooks>,
    /// Whether a GPU may pad the rows past the longest, to its [bucket](tacit_ops::bucket). Default true.
    pub bucketed: bool,
}

impl Default for Pass<'_> {
    fn default() -> Self {
        Self {
            vectors: Vec::new(),
            read: Read::Targets,
            dropout: None,
            loops: 1,
            loop_gate: None,
            keep_layers: false,
            layers_at: None,
            hooks: None,
            bucketed: true,
        }
    }
}

impl<'a> Pass<'a> {
    /// A pass with dropout drawn from these streams, or without it.
    pub fn new(dropout: Option<Streams>) -> Self {
        Self { dropout, ..Self::default() }
    }

    /// The same with other streams for its dropout.
    pub fn with_dropout(self, dropout: Option<Streams>) -> Self {
        Self { dropout, ..self }
    }

    /// The same with one more table of input vectors.
    pub fn with_vectors(mut self, source: &'static str, table: Tensor<2>) -> Self {
        self.vectors.push((source, table));
        self
    }

    /// The same, reading other slots.
    pub fn reading(self, read: Read<'a>) -> Self {
        Self { read, ..self }
    }
}

/// The slots whose final states are wanted. For the others the last block computes only keys and values.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub enum Read<'a> {
    /// Those with a target.
    Targets,
    /// The last of each row.
    Last,
    /// Every slot.
    All,
    /// Those for which this holds, given the index of their row.
    Where(&'a dyn Fn(usize, &Slot) -> bool),
}

/// What a forward pass gives.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Output {
    /// The final states of the slots that were read, row after row: `[read, width]`.
    pub hidden: Tensor<2>,
    /// The target of each of those slots.
    pub targets: Vec<Option<Target>>,
    /// With [`Pass::keep_layers`], the input and then each block's output: `[batch, slots, width]`.
    /// With [`Pass::layers_at`], `slots` is 1.
    pub layers: Vec<Tensor<3>>,
    pub(crate) memory: Vec<KeyValues>,
    pub(crate) sights: Vec<Vec<Option<Standing>>>,
    /// For a model that embeds the previous token: each row's last slot of text so far.
    pub(crate) latest: Vec<Option<Slot>>,
    /// Each row's position ids. Only a custom model keeps them, as it reads earlier passes again.
    pub(crate) positions: Vec<Vec<usize>>,
}
