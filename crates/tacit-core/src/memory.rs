//! How much memory this process may use.

use std::fmt;
use std::fs::read_to_string;
use std::path::Path;

use burn::prelude::*;
use sysinfo::{MemoryRefreshKind, RefreshKind, System};

use crate::{Result, require};

/// The lowest of the limits on this process's memory.
#[derive(Clone, Copy, Debug)]
pub struct MemoryLimit {
    /// Its size.
    pub bytes: u64,
    source: &'static str,
}

impl MemoryLimit {
    /// The machine's memory, the container's or job's control group, `ulimit`, or `TACIT_MEMORY_GB`.
    pub fn of_process() -> Result<Option<Self>> {
        let ram = RefreshKind::nothing().with_memory(MemoryRefreshKind::nothing().with_ram());
        let groups = read_to_string("/proc/self/cgroup").unwrap_or_default();
        let limits = [
            (Some(System::new_with_specifics(ram).total_memory()), "the machine has"),
            (of_control_groups(&groups, Path::new("/sys/fs/cgroup")), "the container allows"),
            (stated("/proc/self/limits", "Max address space"), "ulimit -v allows"),
            (stated("/proc/self/limits", "Max data size"), "ulimit -d allows"),
            (stated_gigabytes("TACIT_MEMORY_GB")?, "TACIT_MEMORY_GB allows"),
        ];
        let known = limits.into_iter().filter_map(|(bytes, source)| Some(Self { bytes: bytes?, source }));
        Ok(known.filter(|limit| limit.bytes > 0).min_by_key(|limit| limit.bytes))
    }
}

impl fmt::Display for MemoryLimit {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {:.1} GB", self.source, self.bytes as f64 / 1e9)
    }
}

/// The bytes that an environment variable states in GB.
#[doc(hidden)]
pub fn stated_gigabytes(variable: &str) -> Result<Option<u64>> {
    let Some(text) = std::env::var(variable).ok().filter(|text| !text.is_empty()) else { return Ok(None) };
    let gigabytes = text.trim().parse::<f64>().unwrap_or(0.0);
    require!(gigabytes > 0.0, "{variable} is {text:?}; give a number above 0, such as 8");
    Ok(Some((gigabytes * 1e9) as u64))
}

/// A limit may be on any group above the process's own, as Slurm's is.
fn of_control_groups(membership: &str, root: &Path) -> Option<u64> {
    let of_line = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (mount, file) = match controllers {
            "" => (root.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => (root.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let limit = |group: &Path| read_to_string(mount.join(group).join(file)).ok()?.trim().parse::<u64>().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(limit).min()
    };
    membership.lines().filter_map(of_line).min()
}

/// The number after `label` in one of Linux's tables.
fn stated(path: &str, label: &str) -> Option<u64> {
    read_to_string(path)
        .ok()?
        .lines()
        .find_map(|line| line.strip_prefix(label))?
        .split_whitespace()
        .next()?
        .parse()
        .ok()
}

/// On Linux, a size from this process's status in bytes, such as `VmRSS`.
pub fn process_memory(name: &str) -> Option<u64> {
    Some(1024 * stated("/proc/self/status", &format!("{name}:"))?)
}

/// Refuses to hold `copies` of this many f32 parameters on a CPU that lacks the memory. `hint` is the way out.
pub fn require_memory(parameters: usize, copies: usize, device: &Device, hint: &str) -> Result<()> {
    require_memory_of(parameters, 4.0 * copies as f64, device, hint)
}

/// The same for this many `bytes` of each parameter.
#[doc(hidden)]
pub fn require_memory_of(parameters: usize, bytes: f64, device: &Device, hint: &str) -> Result<()> {
    let Some(limit) = MemoryLimit::of_process()? else { return Ok(()) };
    let needed = bytes * parameters as f64;
    require!(
        device.clone().without_autodiff() != Device::flex() || needed <= limit.bytes as f64,
        "a model of {:.2} billion parameters needs at least {:.1} GB for this, and {limit}; {hint}",
        parameters as f64 / 1e9,
        needed / 1e9
    );
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_above_the_process_counts_in_both_versions_of_control_groups() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("job/step/memory.max", "max\n"),
            ("job/memory.max", "4000\n"),
            ("other/memory.max", "10\n"),
            ("memory/memory.limit_in_bytes", "6000\n"),
        ] {
            crate::storage::write(&root.path().join(file), text).unwrap();
        }
        let found = ["0::/job/step\n", "5:cpu:/other\n4:memory:/docker/hidden\n", "0::/\n"]
            .map(|membership| of_control_groups(membership, root.path()));
        assert_eq!(found, [Some(4000), Some(6000), None]);
    }
}
