//! Finds and opens the hardware that trains.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::{LazyLock, Mutex};

use burn::tensor::{Device, DeviceKind, Tensor, TensorData};
use cubecl::future::block_on;
use cubecl::wgpu::{RuntimeOptions, WgpuDeviceKind, WgpuSetup, try_init_device};
use serde::Serialize;

use super::kernels::meter;
use crate::support::guard::catch_panic;
use crate::support::{Error, Result};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DeviceChoice {
    /// A hardware GPU, or else the CPU.
    #[default]
    Auto,
    Cpu,
    /// By its number among [`adapters`], software ones included.
    Wgpu(usize),
}

impl FromStr for DeviceChoice {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match (text, text.strip_prefix("wgpu:").map(str::parse)) {
            ("auto", _) => Ok(Self::Auto),
            ("cpu", _) => Ok(Self::Cpu),
            ("wgpu", _) => Ok(Self::Wgpu(0)),
            (_, Some(Ok(index))) => Ok(Self::Wgpu(index)),
            _ => Err("use auto, cpu, wgpu, or wgpu:N with a number from `keiko devices`".into()),
        }
    }
}

#[derive(Clone, Debug, Serialize)]
pub struct Adapter {
    pub name: String,
    pub backend: String,
    pub driver: String,
    pub is_hardware: bool,
    pub max_buffer_bytes: u64,
    #[serde(skip)]
    handles: (wgpu::Instance, wgpu::Adapter),
}

impl std::fmt::Display for Adapter {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(
            out,
            "{}, {}{}",
            self.name,
            self.backend,
            if self.is_hardware { "" } else { ", software" }
        )
    }
}

/// The adapters of this machine, the likeliest to be fast first.
pub fn adapters() -> &'static [Adapter] {
    static ADAPTERS: LazyLock<Vec<Adapter>> =
        LazyLock::new(|| without_stderr(|| catch_panic(find_adapters).unwrap_or_default()));
    &ADAPTERS
}

fn find_adapters() -> Vec<Adapter> {
    use wgpu::DeviceType::{Cpu, DiscreteGpu, IntegratedGpu};
    let backends = wgpu::Backends::PRIMARY;
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor {
        backends,
        ..wgpu::InstanceDescriptor::new_without_display_handle()
    });
    let mut found = block_on(instance.enumerate_adapters(backends));
    found.sort_by_key(|adapter| match adapter.get_info().device_type {
        DiscreteGpu => 0,
        IntegratedGpu => 1,
        Cpu => 3,
        _ => 2,
    });
    let describe = |adapter: wgpu::Adapter| {
        let (info, limits) = (adapter.get_info(), adapter.limits());
        Adapter {
            name: info.name,
            backend: info.backend.to_string(),
            driver: format!("{} {}", info.driver, info.driver_info),
            is_hardware: info.device_type != Cpu,
            // The kernels index with 32 bits.
            max_buffer_bytes: limits
                .max_buffer_size
                .min(limits.max_storage_buffer_binding_size)
                .min(i32::MAX as u64),
            handles: (instance.clone(), adapter),
        }
    };
    found.into_iter().map(describe).collect()
}

/// Vulkan's loader prints "error:" lines about displays, which mean nothing to a trainer.
#[cfg(unix)]
fn without_stderr<T>(work: impl FnOnce() -> T) -> T {
    use nix::unistd::{dup, dup2_stderr};
    let silence = || {
        let saved = dup(std::io::stderr()).ok()?;
        dup2_stderr(std::fs::File::create("/dev/null").ok()?).ok().map(|()| saved)
    };
    let (saved, result) = (silence(), work());
    saved.map(dup2_stderr);
    result
}

#[cfg(not(unix))]
fn without_stderr<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// An open device.
#[derive(Clone, Debug)]
pub struct Hardware {
    pub device: Device,
    /// As `--device` takes it.
    pub name: String,
    pub description: String,
    /// `None` on the CPU.
    pub gpu: Option<Gpu>,
}

#[derive(Clone, Debug)]
pub struct Gpu {
    pub is_hardware: bool,
    pub max_buffer_bytes: u64,
    #[cfg_attr(not(test), expect(dead_code, reason = "tests destroy it, to lose the device"))]
    pub handle: wgpu::Device,
}

impl Hardware {
    pub fn open(choice: DeviceChoice) -> Result<Self> {
        static OPENED: Mutex<BTreeMap<usize, Hardware>> = Mutex::new(BTreeMap::new());
        let index = match choice {
            DeviceChoice::Wgpu(index) => index,
            DeviceChoice::Auto if adapters().first().is_some_and(|adapter| adapter.is_hardware) => {
                0
            }
            DeviceChoice::Auto | DeviceChoice::Cpu => {
                let reason =
                    if choice == DeviceChoice::Auto { "; no hardware GPU was found" } else { "" };
                let description = format!("cpu ({} threads{reason})", rayon::current_num_threads());
                return Ok(Self {
                    device: Device::flex(),
                    name: "cpu".into(),
                    description,
                    gpu: None,
                });
            }
        };
        let mut opened = OPENED.lock().expect("opening catches panics");
        if let Some(hardware) = opened.get(&index) {
            return Ok(hardware.clone());
        }
        Self::open_adapter(index, |limits| limits)
            .inspect(|hardware| _ = opened.insert(index, hardware.clone()))
    }

    /// Opens a device of its own, with the adapter's limits as `restrict` leaves them.
    pub fn open_adapter(
        index: usize,
        restrict: impl FnOnce(wgpu::Limits) -> wgpu::Limits,
    ) -> Result<Self> {
        let found = adapters().get(index).ok_or_else(|| match adapters().len() {
            0 => Error::invalid(
                "wgpu found no adapter; install your GPU's Vulkan driver, or use --device cpu",
            ),
            _ => Error::invalid(format!(
                "there is no adapter wgpu:{index}; `keiko devices` lists those there are"
            )),
        })?;
        let (instance, adapter) = found.handles.clone();
        let open = || {
            let descriptor = wgpu::DeviceDescriptor {
                required_features: adapter.features()
                    - wgpu::Features::MAPPABLE_PRIMARY_BUFFERS
                    - wgpu::Features::all_experimental_mask(),
                required_limits: restrict(adapter.limits()),
                memory_hints: wgpu::MemoryHints::MemoryUsage,
                ..Default::default()
            };
            let (device, queue) =
                block_on(adapter.request_device(&descriptor)).map_err(|cause| cause.to_string())?;
            let setup = WgpuSetup {
                instance,
                backend: adapter.get_info().backend,
                adapter,
                device: device.clone(),
                queue,
            };
            match try_init_device(setup, RuntimeOptions::default())
                .map_err(|cause| cause.to_string())?
                .kind
            {
                WgpuDeviceKind::Existing(id) => {
                    Ok((Device::wgpu(DeviceKind::Existing(id)), device))
                }
                other => Err(format!("it was registered as {other:?}")),
            }
        };
        let (device, handle) = catch_panic(open).flatten().map_err(|cause| {
            Error::Failed(format!(
                "cannot open {found}: {cause}; update its driver, or use --device cpu"
            ))
        })?;
        Ok(Self {
            device,
            name: if index == 0 { "wgpu".into() } else { format!("wgpu:{index}") },
            description: format!("wgpu:{index} ({found})"),
            gpu: Some(Gpu {
                is_hardware: found.is_hardware,
                max_buffer_bytes: found.max_buffer_bytes,
                handle,
            }),
        })
    }

    /// Runs work on the device. Burn reports some device failures by panicking.
    pub fn guard<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.gpu.is_none() {
            return work();
        }
        catch_panic(work).unwrap_or_else(|cause| Err(device_failure(cause)))
    }
}

fn device_failure(cause: impl ToString) -> Error {
    let cause = crate::support::text::excerpt(
        &cause.to_string().split_whitespace().collect::<Vec<_>>().join(" "),
    );
    Error::Failed(format!(
        "the device failed ({cause}); the last checkpoint is whole, so repeat the command to continue, \
         on --device cpu if it fails again"
    ))
}

pub fn upload<const D: usize>(values: Vec<f32>, shape: [usize; D], device: &Device) -> Tensor<D> {
    meter::record(|counts| counts.uploaded_bytes += size_of_val(&values[..]) as u64);
    Tensor::from_data(TensorData::new(values, shape), device)
}

/// Waits for the device.
pub fn download<const D: usize>(tensor: Tensor<D>) -> Result<Vec<f32>> {
    meter::record(|counts| counts.read_backs += 1);
    tensor.try_into_data().map_err(device_failure)?.try_into_vec().map_err(device_failure)
}
