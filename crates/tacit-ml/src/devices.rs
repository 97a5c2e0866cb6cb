//! The devices of this machine, and this process's place in a job of several ranks.

use std::io::IsTerminal;

use burn::prelude::*;
use serde::Serialize;
use tacit_backbone::Precision;
use tacit_core::{Error, Result, require};

/// Where Open MPI, MPICH and Slurm state a job's ranks, and a rank's place on its machine.
const SIZE: [&str; 3] = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];
const LOCAL_SIZE: [&str; 3] = ["OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE"];
const LOCAL_RANK: [&str; 3] = ["OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID"];

/// Each kind of device, and whether this build has it.
pub const KINDS: [(&str, bool); 3] =
    [("cpu", true), ("wgpu", cfg!(feature = "wgpu")), ("cuda", cfg!(feature = "cuda"))];

/// A device that is there.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Listed {
    /// What [`open`] takes.
    pub name: String,
    /// What its driver calls it.
    pub description: String,
    /// Whether it multiplies in bf16.
    pub bf16: bool,
}

/// The devices of one of the [`KINDS`].
pub fn list(kind: &str) -> Vec<Listed> {
    let listed = |(index, device): (usize, &Device)| Listed {
        name: if kind == "cpu" { kind.into() } else { format!("{kind}:{index}") },
        description: description(device),
        bf16: Precision::Bf16.is_available(device),
    };
    present(kind).iter().enumerate().map(listed).collect()
}

/// The device `cpu`, `wgpu[:N]` or `cuda[:N]`. A rank that names no number takes the GPU of its place on its machine.
pub fn open(name: &str) -> Result<Device> {
    require!(!name.contains(','), "only `train` and `bench step` use several devices; give --device one");
    let unknown = || Error::Input(format!("there is no device {name:?}; use cpu, wgpu[:N] or cuda[:N]"));
    let (kind, index) = name.trim().split_once(':').map_or((name.trim(), None), |(kind, index)| (kind, Some(index)));
    let index: Option<usize> = index.map(str::parse).transpose().map_err(|_| unknown())?;
    let (_, is_built) = KINDS.into_iter().find(|known| known.0 == kind).ok_or_else(unknown)?;
    require!(is_built, "this build has no {kind} device; build it with --features {kind}, or use --device cpu");
    let found = present(kind);
    found.get(index.unwrap_or(local_rank() % found.len().max(1))).cloned().ok_or_else(|| {
        Error::Input(format!(
            "device {name} is not there ({} of its kind found); check its driver and `tacit devices`, or use --device cpu",
            found.len()
        ))
    })
}

/// How many ranks `mpirun` or `srun` started; 1 without them.
pub fn ranks_started() -> usize {
    stated(SIZE).unwrap_or(1)
}

pub(crate) fn ranks_on_this_machine() -> usize {
    stated(LOCAL_SIZE).unwrap_or(1).min(ranks_started()).max(1)
}

/// A shell that Slurm started passes its step's variables on to each command, which is no rank of that step.
fn is_slurm_task() -> bool {
    const INTERACTIVE_STEP: &str = "4294967290";
    let is_set = |name| std::env::var_os(name).is_some();
    is_set("SLURM_PROCID")
        && !is_set("SLURM_PTY_PORT")
        && std::env::var("SLURM_STEP_ID").ok().as_deref() != Some(INTERACTIVE_STEP)
        && !std::io::stdin().is_terminal()
}

fn local_rank() -> usize {
    stated(LOCAL_RANK).filter(|_| ranks_started() > 1).unwrap_or(0)
}

fn stated(names: [&str; 3]) -> Option<usize> {
    let applies = |name: &&&str| !name.starts_with("SLURM_") || is_slurm_task();
    names.iter().filter(applies).find_map(|name| std::env::var(name).ok()?.parse().ok())
}

/// The most memory that this process has held, where the system tells (Linux).
pub fn peak_memory_mb() -> Option<u64> {
    Some(tacit_core::process_memory("VmHWM")? >> 20)
}

fn present(kind: &str) -> Vec<Device> {
    match kind {
        "cpu" => vec![Device::flex()],
        #[cfg(feature = "wgpu")]
        "wgpu" => enumerate(burn::tensor::DeviceType::Wgpu),
        #[cfg(feature = "cuda")]
        "cuda" => enumerate(burn::tensor::DeviceType::Cuda),
        _ => Vec::new(),
    }
}

fn description(device: &Device) -> String {
    #[cfg(any(feature = "wgpu", feature = "cuda"))]
    if let Some(identity) = device.identity() {
        return identity.name;
    }
    if tacit_ops::is_cpu(device) { format!("{} threads", rayon::current_num_threads()) } else { format!("{device:?}") }
}

/// A back end panics where its driver is missing, which here means that there are none.
#[cfg(any(feature = "wgpu", feature = "cuda"))]
fn enumerate(kind: burn::tensor::DeviceType) -> Vec<Device> {
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    let found = std::panic::catch_unwind(|| Device::enumerate(kind).into_vec());
    std::panic::set_hook(hook);
    found.unwrap_or_default()
}
