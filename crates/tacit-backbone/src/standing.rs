//! A slot as attention sees it.

use tacit_core::{Sight, Slot};

/// What decides whether one slot attends to another.
#[derive(Clone, Copy, Debug)]
pub struct Standing {
    sight: Sight,
    position: usize,
}

impl Standing {
    pub fn of(slot: &Slot) -> Self {
        Self { sight: slot.sight, position: slot.position }
    }

    /// In a layer whose sliding window, if it has one, is `window` positions.
    #[inline]
    pub fn sees(&self, other: &Self, window: Option<usize>) -> bool {
        self.sight.sees(&other.sight) && window.is_none_or(|window| self.position.abs_diff(other.position) < window)
    }
}
