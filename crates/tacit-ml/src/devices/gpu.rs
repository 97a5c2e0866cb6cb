//! What needs one of Burn's GPU back ends.

use burn::backend::DispatchDevice;
use burn::cubecl::config::cache::CacheConfig;
use burn::cubecl::config::{CubeClRuntimeConfig, RuntimeConfig};
use burn::cubecl::device::WgpuDeviceKind;
use burn::prelude::*;
use burn::tensor::DeviceType;

use super::Limits;

pub fn present(kind: &str) -> Vec<Device> {
    let kind = match kind {
        #[cfg(feature = "wgpu")]
        "wgpu" => DeviceType::Wgpu,
        #[cfg(feature = "vulkan")]
        "vulkan" => DeviceType::Vulkan,
        #[cfg(feature = "metal")]
        "metal" => DeviceType::Metal,
        #[cfg(feature = "cuda")]
        "cuda" => DeviceType::Cuda,
        #[cfg(feature = "rocm")]
        "rocm" => DeviceType::Rocm,
        _ => return Vec::new(),
    };
    keep_kernels();
    // A back end panics where its driver is missing, which here means that there are none.
    let hook = std::panic::take_hook();
    std::panic::set_hook(Box::new(|_| {}));
    let found = std::panic::catch_unwind(|| Device::enumerate(kind).into_vec());
    std::panic::set_hook(hook);
    found.unwrap_or_default()
}

/// By default CubeCL keeps no compiled kernels, and keeps its tuning beside the nearest `Cargo.toml`. A program that has
/// configured it already keeps its own settings.
fn keep_kernels() {
    let mut config = CubeClRuntimeConfig::from_current_dir().override_from_env();
    config.compilation.cache = true;
    if matches!(config.environment.path, CacheConfig::Target) {
        config.environment.path = CacheConfig::Global;
    }
    CubeClRuntimeConfig::try_set(config);
}

pub fn name(device: &Device) -> Option<String> {
    Some(device.identity()?.name)
}

/// 0 for a discrete GPU, and more for an adapter that is likely to be slower.
pub fn class(device: &Device) -> usize {
    let DispatchDevice::Cube(burn::cubecl::Device::Wgpu(adapter)) = device.as_dispatch() else { return 0 };
    match adapter.kind {
        WgpuDeviceKind::DiscreteGpu(_) => 0,
        WgpuDeviceKind::IntegratedGpu(_) => 1,
        WgpuDeviceKind::Cpu => 3,
        _ => 2,
    }
}

pub fn limits(device: &Device) -> Option<Limits> {
    let device = device.clone().without_autodiff();
    let DispatchDevice::Cube(device) = device.as_dispatch() else { return None };
    let client = device.client();
    let memory = &client.properties().memory;
    Some(Limits { memory: memory.max_memory(), buffer: memory.max_page_size })
}
