use burn::prelude::*;
use tacit_core::{Error, Result};

/// The device that `--device` names.
pub fn open(name: &str) -> Result<Device> {
    let unknown = || Error::Input(format!("there is no device {name:?}; use cpu, wgpu or cuda[:N]"));
    let (kind, index) = name.split_once(':').unwrap_or((name, "0"));
    let index: usize = index.parse().map_err(|_| unknown())?;
    let found: Vec<Device> = match kind {
        "cpu" => vec![Device::flex()],
        #[cfg(feature = "wgpu")]
        "wgpu" => present(burn::tensor::DeviceType::Wgpu),
        #[cfg(feature = "cuda")]
        "cuda" => present(burn::tensor::DeviceType::Cuda),
        other if ["wgpu", "cuda"].contains(&other) => {
            return Err(Error::Input(format!(
                "this build has no {kind} device; build it with --features {kind}, or use --device cpu"
            )));
        }
        _ => return Err(unknown()),
    };
    let count = found.len();
    let missing = || {
        Error::Input(format!(
            "device {name} is not there ({count} of its kind found); check its driver, or use --device cpu"
        ))
    };
    found.into_iter().nth(index).ok_or_else(missing)
}

/// The devices of a kind. A back end panics where its driver is missing, which here means none.
#[cfg(any(feature = "wgpu", feature = "cuda"))]
fn present(kind: burn::tensor::DeviceType) -> Vec<Device> {
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    let found = std::panic::catch_unwind(|| Device::enumerate(kind).into_vec());
    std::panic::set_hook(hook);
    found.unwrap_or_default()
}
