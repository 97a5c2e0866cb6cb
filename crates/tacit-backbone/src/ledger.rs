//! Counts what goes through the layers, from which a step's memory at another size follows.

use std::cell::RefCell;

use burn::prelude::*;

use crate::BackboneConfig;

thread_local! {
    static OPEN: RefCell<Option<Ledger>> = const { RefCell::new(None) };
}

/// What some work on this thread put through the layers.
#[doc(hidden)]
#[derive(Clone, Debug, Default)]
pub struct Ledger {
    /// One for each shape of block.
    pub blocks: Vec<(BackboneConfig, BlockUse)>,
    /// The inputs and outputs of the linear layers outside blocks, in training.
    pub other_numbers: usize,
    is_in_block: bool,
}

/// Counts over all calls of the blocks of one shape.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, Default)]
pub struct BlockUse {
    /// Slots with a gradient, in blocks that can be recomputed.
    pub slots: usize,
    /// The same in the others.
    pub hooked_slots: usize,
    /// The most slots with a gradient in one call.
    pub widest: usize,
    /// The most keys that one of them had.
    pub longest: usize,
    /// The most keys of all rows in one call without a gradient.
    pub cached: usize,
}

impl Ledger {
    /// Does `work`, and counts.
    pub fn of<R>(work: impl FnOnce() -> R) -> (R, Self) {
        OPEN.set(Some(Self::default()));
        (work(), OPEN.take().unwrap_or_default())
    }
}

/// Lasts as long as a block's call.
pub(crate) struct InBlock;

/// `mask` is `[rows, queries, keys]`.
pub(crate) fn enter_block(x: &Tensor<3>, mask: [usize; 3], shape: &BackboneConfig, can_wait: bool) -> InBlock {
    OPEN.with_borrow_mut(|ledger| {
        let Some(Ledger { blocks, is_in_block, .. }) = ledger else { return };
        *is_in_block = true;
        let index = blocks.iter().position(|(config, _)| config == shape).unwrap_or_else(|| {
            blocks.push((shape.clone(), BlockUse::default()));
            blocks.len() - 1
        });
        let (used, slots) = (&mut blocks[index].1, x.dims()[0] * x.dims()[1]);
        if x.is_autodiff() {
            *if can_wait { &mut used.slots } else { &mut used.hooked_slots } += slots;
            (used.widest, used.longest) = (used.widest.max(slots), used.longest.max(mask[2]));
        } else {
            used.cached = used.cached.max(mask[0] * mask[2]);
        }
    });
    InBlock
}

impl Drop for InBlock {
    fn drop(&mut self) {
        OPEN.with_borrow_mut(|ledger| ledger.iter_mut().for_each(|ledger| ledger.is_in_block = false));
    }
}

pub(crate) fn note_layer<const D: usize>(inputs: usize, output: &Tensor<D>) {
    OPEN.with_borrow_mut(|ledger| {
        if let Some(ledger) = ledger.as_mut().filter(|ledger| !ledger.is_in_block && output.is_autodiff()) {
            ledger.other_numbers += inputs + output.shape().num_elements();
        }
    });
}
