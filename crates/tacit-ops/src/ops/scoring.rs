//! What every form of attention shares.

use crate::Precision;

/// How a query and a key make a score.
#[derive(Clone, Copy, Debug, Default)]
pub struct Scoring {
    /// Of the CPU's products.
    pub precision: Precision,
    /// Multiplies their dot product. By default it is one over the root of the head size.
    pub scale: Option<f32>,
    /// Turns a score into `cap · tanh(score / cap)`.
    pub cap: Option<f32>,
}

impl Scoring {
    pub(super) fn scale_for(&self, head_size: usize) -> f32 {
        self.scale.unwrap_or(1.0 / (head_size as f32).sqrt())
    }
}

/// For dropout, a number for a query of a head or a key of a part, which padding does not change.
#[inline(always)]
pub(super) fn numbered(group: usize, slot: usize) -> usize {
    (group << 20) + slot
}
