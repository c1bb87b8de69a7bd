//! Lists the machine's GPUs, and connects to one.

use std::sync::LazyLock;

use burn::tensor::{self, DeviceKind};
use cubecl::future::block_on;
use cubecl::wgpu::{RuntimeOptions, WgpuDeviceKind, WgpuSetup, try_init_device};
use serde::Serialize;
use wgpu::{AdapterInfo, Backend, DeviceType};

use crate::support::guard::catch_panic;

/// A GPU, or a software stand-in for one, as wgpu lists it.
#[derive(Clone, Debug, Serialize)]
pub struct Adapter {
    pub name: String,
    pub backend: String,
    pub driver: String,
    pub is_hardware: bool,
    /// Whether it is a card with memory of its own.
    pub is_discrete: bool,
    pub max_buffer_bytes: u64,
    #[serde(skip)]
    handles: (wgpu::Instance, wgpu::Adapter),
}

impl Adapter {
    fn new(instance: wgpu::Instance, adapter: wgpu::Adapter) -> Self {
        let info = adapter.get_info();
        let limits = adapter.limits();
        Self {
            name: info.name,
            backend: info.backend.to_string(),
            driver: format!("{} {}", info.driver, info.driver_info),
            is_hardware: info.device_type != DeviceType::Cpu,
            is_discrete: info.device_type == DeviceType::DiscreteGpu,
            // The kernels index with 32 bits.
            max_buffer_bytes: limits
                .max_buffer_size
                .min(limits.max_storage_buffer_binding_size)
                .min(i32::MAX as u64),
            handles: (instance, adapter),
        }
    }

    /// An adapter whose device takes all that a card is asked for, and runs no kernel.
    pub(super) fn null() -> Result<&'static Self, String> {
        static NULL: LazyLock<Result<Adapter, String>> = LazyLock::new(|| {
            let mut descriptor = wgpu::InstanceDescriptor::new_without_display_handle();
            descriptor.backends = wgpu::Backends::NOOP;
            descriptor.backend_options.noop = wgpu::NoopBackendOptions {
                features: Some(wgpu::Features::SHADER_F16),
                limits: Some(wgpu::Limits {
                    max_buffer_size: i32::MAX as u64,
                    max_storage_buffer_binding_size: i32::MAX as u64,
                    max_storage_buffers_per_shader_stage: 16,
                    ..Default::default()
                }),
                ..wgpu::NoopBackendOptions::enabled()
            };
            let instance = wgpu::Instance::new(descriptor);
            let adapter = block_on(instance.request_adapter(&Default::default()));
            Ok(Adapter::new(instance, adapter.map_err(|cause| cause.to_string())?))
        });
        NULL.as_ref().map_err(Clone::clone)
    }

    /// Tells this card with this driver from any other.
    pub fn identity(&self) -> String {
        format!("{self}; driver {}", self.driver)
    }

    /// Requests a wgpu device with the limits that `restrict` leaves, and registers it with Burn.
    pub(super) fn connect(
        &self,
        restrict: impl FnOnce(wgpu::Limits) -> wgpu::Limits,
    ) -> Result<(tensor::Device, wgpu::Device), String> {
        /// Smaller blocks would be allocated anew for most uploads, and larger ones stay half empty.
        const BLOCK_BYTES: u64 = 64 << 20;
        let (instance, adapter) = self.handles.clone();
        let descriptor = wgpu::DeviceDescriptor {
            required_features: adapter.features()
                - wgpu::Features::MAPPABLE_PRIMARY_BUFFERS
                - wgpu::Features::all_experimental_mask(),
            required_limits: restrict(adapter.limits()),
            memory_hints: wgpu::MemoryHints::Manual {
                suballocated_device_memory_block_size: BLOCK_BYTES..BLOCK_BYTES,
            },
            ..Default::default()
        };
        let (device, queue) =
            block_on(adapter.request_device(&descriptor)).map_err(|cause| cause.to_string())?;
        let backend = adapter.get_info().backend;
        let setup = WgpuSetup { instance, backend, adapter, device: device.clone(), queue };
        let registered =
            try_init_device(setup, RuntimeOptions::default()).map_err(|cause| cause.to_string())?;
        match registered.kind {
            WgpuDeviceKind::Existing(id) => {
                Ok((tensor::Device::wgpu(DeviceKind::Existing(id)), device))
            }
            other => Err(format!("it was registered as {other:?}")),
        }
    }
}

impl std::fmt::Display for Adapter {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let kind = if self.is_hardware { "" } else { ", software" };
        write!(out, "{}, {}{kind}", self.name, self.backend)
    }
}

/// The adapters of this machine, the likeliest to be fast first. `WGPU_BACKEND` chooses the APIs.
pub fn adapters() -> &'static [Adapter] {
    static ADAPTERS: LazyLock<Vec<Adapter>> =
        LazyLock::new(|| catch_panic(find_adapters).unwrap_or_default());
    &ADAPTERS
}

fn find_adapters() -> Vec<Adapter> {
    let backends = wgpu::Backends::from_env().unwrap_or(wgpu::Backends::PRIMARY);
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor {
        backends,
        ..wgpu::InstanceDescriptor::new_without_display_handle()
    });
    let found = block_on(instance.enumerate_adapters(backends));
    let infos: Vec<_> = found.iter().map(wgpu::Adapter::get_info).collect();
    let describe = |index: usize| Adapter::new(instance.clone(), found[index].clone());
    each_card_once(&infos).into_iter().map(describe).collect()
}

/// The indices of the adapters to list, in order. wgpu has one for each API that reaches a card.
fn each_card_once(infos: &[AdapterInfo]) -> Vec<usize> {
    let has_better_api = |info: &AdapterInfo| {
        infos.iter().any(|other| is_same_model(info, other) && api_rank(other) < api_rank(info))
    };
    let mut listed: Vec<_> = (0..infos.len()).filter(|&at| !has_better_api(&infos[at])).collect();
    listed.sort_by_key(|&at| match infos[at].device_type {
        DeviceType::DiscreteGpu => 0,
        DeviceType::IntegratedGpu => 1,
        DeviceType::Cpu => 3,
        _ => 2,
    });
    listed
}

/// Metal gives no ids, and the other APIs may spell a name differently.
fn is_same_model(one: &AdapterInfo, other: &AdapterInfo) -> bool {
    one.name == other.name
        || (one.device != 0 && (one.vendor, one.device) == (other.vendor, other.device))
}

/// Where there is Metal, Vulkan is only a layer over it.
fn api_rank(info: &AdapterInfo) -> u8 {
    match info.backend {
        Backend::Metal => 0,
        Backend::Vulkan => 1,
        Backend::Dx12 => 2,
        _ => 3,
    }
}

#[cfg(test)]
mod tests {
    use wgpu::Backend::{Dx12, Metal, Vulkan};
    use wgpu::DeviceType::{Cpu, DiscreteGpu, IntegratedGpu};

    use super::*;

    fn info(name: &str, device: u32, kind: DeviceType, backend: Backend) -> AdapterInfo {
        AdapterInfo { name: name.into(), device, ..AdapterInfo::new(kind, backend) }
    }

    #[test]
    fn twin_cards_are_both_listed_and_none_again_for_another_api() {
        let windows = [
            info("Basic Render Driver", 1, Cpu, Dx12),
            info("UHD 770", 2, IntegratedGpu, Dx12),
            info("RTX 3080 Ti", 3, DiscreteGpu, Vulkan),
            info("RTX 3080 Ti", 3, DiscreteGpu, Vulkan),
            info("GeForce RTX 3080 Ti", 3, DiscreteGpu, Dx12),
            info("GeForce RTX 3080 Ti", 3, DiscreteGpu, Dx12),
        ];
        assert_eq!(each_card_once(&windows), [2, 3, 1, 0]);
    }

    #[test]
    fn a_mac_lists_metal_and_not_the_vulkan_over_it() {
        let mac = [info("M2", 7, IntegratedGpu, Vulkan), info("M2", 0, IntegratedGpu, Metal)];
        assert_eq!(each_card_once(&mac), [1]);
    }
}
