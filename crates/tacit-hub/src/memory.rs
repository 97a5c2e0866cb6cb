use burn::prelude::*;
use tacit_core::Result;

/// Refuses to hold `copies` of this many f32 parameters on a CPU that lacks the memory. `hint` says what to do instead.
pub fn require_memory(weights: usize, copies: usize, device: &Device, hint: &str) -> Result<()> {
    tacit_core::require_memory(weights, copies, device, hint)
}
