//! The devices that `--device` names.

use burn::prelude::*;
use tacit_core::{Error, Result, require};
use tacit_train::Team;

use crate::cluster;

/// Each kind, and whether this build has it.
pub const KINDS: [(&str, bool); 3] =
    [("cpu", true), ("wgpu", cfg!(feature = "wgpu")), ("cuda", cfg!(feature = "cuda"))];

/// One device. A rank that names no number takes the GPU of its place on its machine.
pub fn open(name: &str) -> Result<Device> {
    require!(!name.contains(','), "only `train` and `bench step` use several devices; give --device one");
    let unknown = || Error::Input(format!("there is no device {name:?}; use cpu, wgpu[:N] or cuda[:N]"));
    let (kind, index) = name.trim().split_once(':').map_or((name.trim(), None), |(kind, index)| (kind, Some(index)));
    let index: Option<usize> = index.map(str::parse).transpose().map_err(|_| unknown())?;
    let (_, is_built) = KINDS.into_iter().find(|known| known.0 == kind).ok_or_else(unknown)?;
    require!(is_built, "this build has no {kind} device; build it with --features {kind}, or use --device cpu");
    let found = present(kind);
    found.get(index.unwrap_or(cluster::local_rank() % found.len().max(1))).cloned().ok_or_else(|| {
        Error::Input(format!(
            "device {name} is not there ({} of its kind found); check its driver and `tacit devices`, or use --device cpu",
            found.len()
        ))
    })
}

/// The first of a list of devices, which holds the model, and the team of them or of this job's ranks.
pub fn open_team(names: &str) -> Result<(Device, Team)> {
    let devices = names.split(',').map(open).collect::<Result<Vec<_>>>()?;
    let ranks = cluster::team();
    require!(
        devices.len() == 1 || ranks.shards() == 1,
        "each rank takes one device; give --device one, and start a rank for each GPU"
    );
    Ok((devices[0].clone(), if devices.len() > 1 { Team::of_devices(&devices) } else { ranks }))
}

pub fn present(kind: &str) -> Vec<Device> {
    match kind {
        "cpu" => vec![Device::flex()],
        #[cfg(feature = "wgpu")]
        "wgpu" => enumerate(burn::tensor::DeviceType::Wgpu),
        #[cfg(feature = "cuda")]
        "cuda" => enumerate(burn::tensor::DeviceType::Cuda),
        _ => Vec::new(),
    }
}

/// What its driver calls it.
pub fn description(device: &Device) -> String {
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
