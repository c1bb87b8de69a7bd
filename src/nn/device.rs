//! Finds and opens the device that trains.

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::{LazyLock, Mutex};

use burn::tensor::{self, DeviceKind, Tensor, TensorData};
use cubecl::future::block_on;
use cubecl::wgpu::{RuntimeOptions, WgpuDeviceKind, WgpuSetup, try_init_device};
use serde::Serialize;

use super::kernels::meter;
use crate::support::guard::catch_panic;
use crate::support::{Error, Hint, Result, text};

/// Which device to train on. It parses from `auto`, `cpu`, `wgpu` and `wgpu:N`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceChoice {
    /// A hardware GPU, or else the CPU.
    #[default]
    Auto,
    /// The CPU, with rayon's threads.
    Cpu,
    /// A wgpu adapter by its number. The likeliest to be fast is 0, and software ones come last.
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
            _ => Err("use auto, cpu, wgpu, or wgpu:N with the number of an adapter".into()),
        }
    }
}

/// A GPU, or a software stand-in for one, as wgpu lists it.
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

impl Adapter {
    /// Requests a wgpu device with the limits that `restrict` leaves, and registers it with Burn.
    fn connect(
        &self,
        restrict: impl FnOnce(wgpu::Limits) -> wgpu::Limits,
    ) -> Result<(tensor::Device, wgpu::Device), String> {
        let (instance, adapter) = self.handles.clone();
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
        LazyLock::new(|| catch_panic(find_adapters).unwrap_or_default());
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
        let info = adapter.get_info();
        let limits = adapter.limits();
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

/// An open device to train on: the CPU, or a GPU through wgpu.
#[derive(Clone, Debug)]
pub struct Device {
    /// Burn's device, without autodiff.
    pub(crate) inner: tensor::Device,
    /// The text that [`DeviceChoice`] parses to this device.
    pub(crate) name: String,
    pub(crate) description: String,
    /// The GPU's properties, or `None` on the CPU.
    pub(crate) gpu: Option<Gpu>,
}

#[derive(Clone, Debug)]
pub struct Gpu {
    pub is_hardware: bool,
    pub max_buffer_bytes: u64,
    #[cfg_attr(not(test), expect(dead_code, reason = "tests destroy it, to lose the device"))]
    pub handle: wgpu::Device,
}

impl Device {
    /// Opens the device of `choice`. A process opens each GPU once, and shares it from then on.
    pub fn open(choice: DeviceChoice) -> Result<Self> {
        static OPENED: Mutex<BTreeMap<usize, Device>> = Mutex::new(BTreeMap::new());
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
                    inner: tensor::Device::flex(),
                    name: "cpu".into(),
                    description,
                    gpu: None,
                });
            }
        };
        let mut opened = OPENED.lock().expect("opening catches panics");
        if let Some(device) = opened.get(&index) {
            return Ok(device.clone());
        }
        let device = Self::open_adapter(index, |limits| limits)?;
        opened.insert(index, device.clone());
        Ok(device)
    }

    /// The device as Burn knows it, with autodiff. Make a network's layers on this.
    pub fn burn(&self) -> tensor::Device {
        self.inner.clone().autodiff()
    }

    pub(crate) fn is_gpu(&self) -> bool {
        self.gpu.is_some()
    }

    /// The maximum number of floats that one tensor may hold.
    pub(crate) fn max_buffer_floats(&self) -> usize {
        self.gpu.as_ref().map_or(usize::MAX, |gpu| gpu.max_buffer_bytes as usize / size_of::<f32>())
    }

    /// Opens a device of its own, with the adapter's limits as `restrict` leaves them.
    pub(crate) fn open_adapter(
        index: usize,
        restrict: impl FnOnce(wgpu::Limits) -> wgpu::Limits,
    ) -> Result<Self> {
        let found = adapters().get(index).ok_or_else(|| match adapters().len() {
            0 => Error::invalid("wgpu found no adapter; install your GPU's Vulkan driver")
                .or_hint(Hint::UseCpu),
            _ => {
                Error::invalid(format!("there is no adapter wgpu:{index}")).hint(Hint::ListDevices)
            }
        })?;
        let (inner, handle) =
            catch_panic(|| found.connect(restrict)).flatten().map_err(|cause| {
                Error::Failed(format!("cannot open {found}: {cause}; update its driver"))
                    .or_hint(Hint::UseCpu)
            })?;
        Ok(Self {
            inner,
            name: if index == 0 { "wgpu".into() } else { format!("wgpu:{index}") },
            description: format!("wgpu:{index} ({found})"),
            gpu: Some(Gpu {
                is_hardware: found.is_hardware,
                max_buffer_bytes: found.max_buffer_bytes,
                handle,
            }),
        })
    }

    /// Runs `work`, and turns a panic into an error. Burn reports some failures of a GPU by panicking.
    pub(crate) fn guard<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        if self.gpu.is_none() {
            return work();
        }
        catch_panic(work).unwrap_or_else(|cause| Err(device_failure(cause)))
    }
}

impl std::fmt::Display for Device {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.description)
    }
}

fn device_failure(cause: impl ToString) -> Error {
    let one_line = cause.to_string().split_whitespace().collect::<Vec<_>>().join(" ");
    let cause = text::excerpt(&one_line);
    Error::Failed(format!(
        "the device failed ({cause}); the last checkpoint is whole, so repeat the command to continue"
    )).or_hint(Hint::UseCpu)
}

/// A tensor of `shape` on `device`, from `values` in row order.
pub fn upload<const D: usize>(
    values: Vec<f32>,
    shape: [usize; D],
    device: &tensor::Device,
) -> Tensor<D> {
    meter::record(|counts| counts.uploaded_bytes += size_of_val(&values[..]) as u64);
    Tensor::from_data(TensorData::new(values, shape), device)
}

/// The values of `tensor` in row order. It waits for the device, and fails if that is lost.
pub fn download<const D: usize>(tensor: Tensor<D>) -> Result<Vec<f32>> {
    meter::record(|counts| counts.read_backs += 1);
    tensor.try_into_data().map_err(device_failure)?.try_into_vec().map_err(device_failure)
}
