//! Finds a GPU that can be trusted, for [`DeviceChoice::Auto`](super::DeviceChoice::Auto).

use tracing::{info, warn};

use super::{Adapter, Device, Gpu, Remembered, adapters};
use crate::nn::Precision;
use crate::nn::verify::{Check, check_kernels_in};
use crate::support::{Error, Result};

/// The first hardware GPU that opens and computes correctly, or else the CPU.
pub fn first_sound_gpu(remembered: &Remembered) -> Device {
    let mut reason = "no hardware GPU was found";
    for (index, _) in adapters().iter().enumerate().filter(|(_, found)| found.is_hardware) {
        let opened = Device::shared_gpu(index)
            .and_then(|device| checked(device, remembered, check_kernels_in));
        match opened {
            Ok(device) => return device,
            Err(cause) => warn!("wgpu:{index} is not used: {cause}"),
        }
        reason = "no GPU works";
    }
    Device::cpu(Some(reason))
}

/// `device`, if it passes the `checks`. A fault in half precision costs it only that.
fn checked(
    mut device: Device,
    remembered: &Remembered,
    checks: impl Fn(Precision, &Device) -> Result<Vec<Check>>,
) -> Result<Device> {
    let Some(gpu) = &device.gpu else { return Ok(device) };
    let check =
        |precision| check_once(gpu.adapter, precision, remembered, || checks(precision, &device));
    check(Precision::Full)?;
    if gpu.has_half_precision
        && let Err(cause) = check(Precision::Half)
    {
        warn!("{} is not used in half precision: {cause}", device.name);
        device.gpu = Some(Gpu { has_half_precision: false, ..gpu.clone() });
    }
    Ok(device)
}

/// Runs the `checks`, unless this driver has passed them before. A failure is not remembered, since
/// its cause may pass.
fn check_once(
    adapter: &Adapter,
    precision: Precision,
    remembered: &Remembered,
    checks: impl FnOnce() -> Result<Vec<Check>>,
) -> Result<()> {
    let question = format!("{precision:?} precision is right on {}", adapter.identity());
    if remembered.answer(&question) == Some(true) {
        return Ok(());
    }
    if precision == Precision::Full {
        info!("checking the kernels on {adapter}, once for this driver");
    }
    if let Some(failed) = checks()?.iter().find(|check| !check.passed) {
        return Err(Error::Failed(format!(
            "its driver fails the check \"{}\"; update the driver, or report that as a bug",
            failed.name
        )));
    }
    remembered.keep(&question, true);
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::nn::tests::wgpu;

    #[test]
    fn a_driver_is_checked_until_it_passes_and_again_when_it_changes() {
        let Some(device) = wgpu() else { return };
        let adapter = device.gpu.unwrap().adapter;
        let folder = tempfile::tempdir().unwrap();
        let check = |adapter: &Adapter, passed| {
            let checks = || {
                Ok(vec![Check {
                    name: "sums".into(),
                    precision: Precision::Full,
                    error: 0.0,
                    passed,
                }])
            };
            check_once(adapter, Precision::Full, &Remembered::in_folder(folder.path()), checks)
        };
        assert!(check(adapter, false).unwrap_err().to_string().contains("\"sums\""));
        assert!(check(adapter, false).is_err());
        check(adapter, true).unwrap();
        check(adapter, false).unwrap();

        let mut updated = adapter.clone();
        updated.driver += ".1";
        assert!(check(&updated, false).is_err());
    }

    #[test]
    fn a_fault_in_half_precision_leaves_the_gpu_in_use_for_full() {
        let Some(device) = wgpu().filter(Device::has_half_precision) else { return };
        let with_fault_in = |faulty: Option<Precision>| {
            let folder = tempfile::tempdir().unwrap();
            let checks = |precision, _: &Device| {
                let passed = Some(precision) != faulty;
                Ok(vec![Check { name: "sums".into(), precision, error: 0.0, passed }])
            };
            let device = checked(device.clone(), &Remembered::in_folder(folder.path()), checks);
            device.ok().map(|device| device.has_half_precision())
        };
        let outcomes = [None, Some(Precision::Half), Some(Precision::Full)].map(with_fault_in);
        assert_eq!(outcomes, [Some(true), Some(false), None]);
    }
}
