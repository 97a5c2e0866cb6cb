use burn::prelude::*;
use sysinfo::{MemoryRefreshKind, RefreshKind, System};

use crate::{Result, require};

/// Refuses to hold `copies` of this many f32 parameters on a CPU that lacks the memory. `hint` is the way out.
pub fn require_memory(parameters: usize, copies: usize, device: &Device, hint: &str) -> Result<()> {
    let system =
        System::new_with_specifics(RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram()));
    let total = system.cgroup_limits().map_or(system.total_memory(), |limits| limits.total_memory) as f64;
    let needed = 4.0 * parameters as f64 * copies as f64;
    require!(
        device.clone().without_autodiff() != Device::flex() || total == 0.0 || needed <= total,
        "a model of {:.2} billion parameters needs at least {:.1} GB for this, and the machine has {:.1} GB; {hint}",
        parameters as f64 / 1e9,
        needed / 1e9,
        total / 1e9
    );
    Ok(())
}
