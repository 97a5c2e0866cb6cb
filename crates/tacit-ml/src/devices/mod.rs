//! The devices of this machine, and this process's place in a job of several ranks.

#[cfg_attr(not(any(feature = "cuda", feature = "rocm", feature = "wgpu")), path = "no_gpu.rs")]
mod gpu;

use std::io::IsTerminal;

use burn::prelude::*;
use serde::Serialize;
use tacit_backbone::Precision;
use tacit_core::{Error, Result, require};

/// Where Open MPI, MPICH and Slurm state a job's ranks, and a rank's place on its machine.
const SIZE: [&str; 3] = ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"];
const LOCAL_SIZE: [&str; 3] = ["OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS", "SLURM_NTASKS_PER_NODE"];
const LOCAL_RANK: [&str; 3] = ["OMPI_COMM_WORLD_LOCAL_RANK", "MPI_LOCALRANKID", "SLURM_LOCALID"];

/// The variable that states a GPU's memory, where its driver does not or is wrong.
pub(crate) const CAPACITY: &str = "TACIT_GPU_MEMORY_GB";

/// Each kind of device, and whether this build has it.
pub const ALL_KINDS: &[(&str, bool)] = &[
    ("cpu", true),
    ("wgpu", cfg!(feature = "wgpu")),
    ("cuda", cfg!(feature = "cuda")),
    ("vulkan", cfg!(feature = "vulkan")),
    ("metal", cfg!(feature = "metal")),
    ("rocm", cfg!(feature = "rocm")),
];

/// The first three of [`ALL_KINDS`].
pub const KINDS: [(&str, bool); 3] = [ALL_KINDS[0], ALL_KINDS[1], ALL_KINDS[2]];

/// In bytes.
struct Limits {
    memory: Option<u64>,
    buffer: u64,
}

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

/// The devices of one of [`ALL_KINDS`].
pub fn list(kind: &str) -> Vec<Listed> {
    let listed = |(index, device): (usize, &Device)| Listed {
        name: if kind == "cpu" { kind.into() } else { format!("{kind}:{index}") },
        description: description(device),
        bf16: Precision::Bf16.is_available(device),
    };
    present(kind).iter().enumerate().map(listed).collect()
}

/// The device `KIND` or `KIND:N`, such as `cpu` or `cuda:1`.
///
/// Without a number it is a discrete GPU if there is one, and a software driver only if there is nothing else. Among
/// equals, a rank takes the GPU of its place on its machine.
pub fn open(name: &str) -> Result<Device> {
    require!(!name.contains(','), "only `train` and `bench step` use several devices; give --device one");
    let unknown = || {
        Error::Input(format!("there is no device {name:?}; use cpu, wgpu[:N] or cuda[:N], or vulkan, metal or rocm"))
    };
    let (kind, index) = name.trim().split_once(':').map_or((name.trim(), None), |(kind, index)| (kind, Some(index)));
    let index: Option<usize> = index.map(str::parse).transpose().map_err(|_| unknown())?;
    let (_, is_built) = *ALL_KINDS.iter().find(|known| known.0 == kind).ok_or_else(unknown)?;
    require!(is_built, "this build has no {kind} device; build it with --features {kind}, or use --device cpu");
    let found = present(kind);
    let best = || among_best(&found.iter().map(gpu::class).collect::<Vec<_>>(), local_rank());
    found.get(index.unwrap_or_else(best)).cloned().ok_or_else(|| {
        Error::Input(format!(
            "device {name} is not there ({} of its kind found); check its driver and `tacit devices`, or use --device cpu",
            found.len()
        ))
    })
}

/// The index of a rank's device among those of the lowest class.
fn among_best(classes: &[usize], rank: usize) -> usize {
    let best: Vec<_> = (0..classes.len()).filter(|&index| Some(&classes[index]) == classes.iter().min()).collect();
    best.get(rank % best.len().max(1)).copied().unwrap_or(0)
}

/// A GPU's bytes of memory, if they are known.
pub(crate) fn capacity(device: &Device) -> Result<Option<u64>> {
    let Some(limits) = gpu::limits(device) else { return Ok(None) };
    Ok(tacit_core::stated_gigabytes(CAPACITY)?.or(limits.memory))
}

/// Refuses a table of embeddings that no buffer of the device holds.
pub(crate) fn require_room_for_table([rows, width]: [usize; 2], device: &Device) -> Result<()> {
    let bytes = 4 * (rows * width) as u64;
    let most = gpu::limits(device).map_or(u64::MAX, |limits| limits.buffer);
    require!(
        bytes <= most,
        "the embeddings of {rows} × {width} take {:.2} GB, and a buffer of this GPU holds {:.2}; use --device cuda, \
         vulkan, metal or rocm, whose buffers are larger than wgpu's, or a smaller model",
        bytes as f64 / 1e9,
        most as f64 / 1e9
    );
    Ok(())
}

/// Whether a log record is tacit's, or a back end's error.
#[doc(hidden)]
pub fn is_for_users(record: &log::Metadata<'_>) -> bool {
    let is_from = |name: &str| record.target().starts_with(name);
    is_from("tacit") || (record.level() == log::Level::Error && ["burn", "cube", "wgpu"].into_iter().any(is_from))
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
    if kind == "cpu" { vec![Device::flex()] } else { gpu::present(kind) }
}

fn description(device: &Device) -> String {
    gpu::name(device).unwrap_or_else(|| format!("{} threads", rayon::current_num_threads()))
}

#[test]
fn ranks_share_the_best_adapters_wherever_those_are_listed() {
    assert_eq!([0, 1, 2].map(|rank| among_best(&[1, 0, 3, 0], rank)), [1, 3, 1]);
    assert_eq!((among_best(&[3, 1], 0), among_best(&[], 5)), (1, 0));
}
