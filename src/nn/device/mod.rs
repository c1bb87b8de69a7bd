//! Finds and opens the device that trains.

mod adapter;
mod auto;
mod memory;
mod remembered;

use std::collections::BTreeMap;
use std::str::FromStr;
use std::sync::Mutex;

use burn::tensor::{self, Tensor, TensorData};
use tracing::debug;

pub use adapter::{Adapter, adapters};
pub use remembered::Remembered;

use super::kernels::meter;
use crate::support::guard::{catch_panic, first_device_panic};
use crate::support::{Error, Hint, Result, text};

/// Which device to train on. It parses from `auto`, `cpu`, `wgpu` and `wgpu:N`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceChoice {
    /// The first hardware GPU that opens and passes the kernel checks, or else the CPU.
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
    /// The number of its adapter.
    pub index: usize,
    pub adapter: &'static Adapter,
    pub max_buffer_bytes: u64,
    pub has_half_precision: bool,
    pub handle: wgpu::Device,
}

impl Device {
    /// Opens the device of `choice`. A process opens each GPU once, and shares it from then on.
    pub fn open(choice: DeviceChoice) -> Result<Self> {
        match choice {
            DeviceChoice::Auto => Ok(auto::first_sound_gpu(&Remembered::for_this_user())),
            DeviceChoice::Cpu => Ok(Self::cpu(None)),
            DeviceChoice::Wgpu(index) => Self::shared_gpu(index),
        }
    }

    /// The CPU, with the `reason` for taking it if nobody asked for it.
    pub(crate) fn cpu(reason: Option<&str>) -> Self {
        let reason = reason.map(|reason| format!("; {reason}")).unwrap_or_default();
        let description = format!("cpu ({} threads{reason})", rayon::current_num_threads());
        Self { inner: tensor::Device::flex(), name: "cpu".into(), description, gpu: None }
    }

    fn shared_gpu(index: usize) -> Result<Self> {
        static OPENED: Mutex<BTreeMap<usize, Device>> = Mutex::new(BTreeMap::new());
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

    /// Whether it can train in half precision. A CPU imitates that.
    pub(crate) fn has_half_precision(&self) -> bool {
        self.gpu.as_ref().is_none_or(|gpu| gpu.has_half_precision)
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
        Self::connect(found, index, restrict)
    }

    /// A GPU that takes no time, and computes nothing. It shows what training costs the host.
    pub(crate) fn null() -> Result<Self> {
        let adapter = Adapter::null()
            .map_err(|cause| Error::Failed(format!("there is no null device: {cause}")))?;
        Self::connect(adapter, 0, |limits| limits)
    }

    fn connect(
        found: &'static Adapter,
        index: usize,
        restrict: impl FnOnce(wgpu::Limits) -> wgpu::Limits,
    ) -> Result<Self> {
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
                index,
                adapter: found,
                max_buffer_bytes: found.max_buffer_bytes,
                has_half_precision: handle.features().contains(wgpu::Features::SHADER_F16),
                handle,
            }),
        })
    }

    /// Gives back the pages that earlier work has left in Burn's pools, whose sizes may not suit the next.
    pub(crate) fn release_unused_memory(&self) -> Result<()> {
        self.guard(|| {
            self.inner.sync().map_err(device_failure)?;
            self.inner.memory_cleanup();
            self.inner.sync().map_err(device_failure)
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
    const OUT_OF_MEMORY: [&str; 2] = ["out of memory", "allocate buffer"];
    let cause = format!("{} {}", first_device_panic().unwrap_or_default(), cause.to_string());
    let cause = cause.split_whitespace().collect::<Vec<_>>().join(" ");
    debug!("the device failed: {cause}");
    let lowercase = cause.to_lowercase();
    let problem = if OUT_OF_MEMORY.iter().any(|words| lowercase.contains(words)) {
        "the device ran out of memory; close other programs that use it, or begin a run with a smaller batch or net".into()
    } else {
        format!(
            "the device failed ({}); repeat the command, which continues from the last save if there is one",
            text::excerpt(&cause)
        )
    };
    Error::Failed(problem).or_hint(Hint::UseCpu)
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lack_of_memory_is_named_however_late_in_the_cause_it_comes() {
        let cause =
            format!("Several failures at once: {} wgpu error: Out of\n Memory", "x".repeat(300));
        assert!(device_failure(cause).to_string().starts_with("the device ran out of memory"));
        assert!(device_failure("lost").to_string().starts_with("the device failed (lost)"));
    }
}
