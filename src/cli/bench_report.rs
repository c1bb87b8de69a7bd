//! `keiko bench` and `keiko bench kernels`: reports on a device, for its owner to paste.

use std::fmt::{Display, Formatter};
use std::time::Duration;

use indicatif::HumanCount;
use serde::Serialize;
use serde_json::{Map, Value, json};
use tracing::{info, warn};

use super::Context;
use super::bench_train::describe;
use super::train_arguments::{DeviceArguments, adapters};
use crate::nn::verify::{self, Check};
use crate::nn::{Device, Precision};
use crate::pipeline::bench::{Operations, TrainSpeed, measure};
use crate::recipe::Recipe;
use crate::support::{Error, Hint, Result};

const TIME: Duration = Duration::from_secs(3);

/// The machine, and how its device has done in the kernel checks.
struct Examination {
    device: Device,
    system: String,
    checks: Vec<Check>,
}

impl Examination {
    fn of(device: &DeviceArguments) -> Result<Self> {
        let device = device.open_unchecked()?;
        let [os, architecture] = [std::env::consts::OS, std::env::consts::ARCH];
        let system = format!("keiko {} on {os} {architecture}", env!("CARGO_PKG_VERSION"));
        Ok(Self { checks: verify::check_kernels(&device)?, device, system })
    }

    fn heading(&self) -> String {
        let threads = rayon::current_num_threads();
        let mut text = format!("{}, {threads} threads\n", self.system);
        text.extend(processor().map(|name| format!("processor: {name}\n")));
        text += &format!("device: {}\n", self.device);
        for adapter in adapters() {
            text += &format!("adapter: {}\n", adapter.identity());
        }
        text
    }

    /// Prints the report, and fails if a check has.
    fn finish(self, text: &str, speeds: Map<String, Value>, context: &Context) -> Result<()> {
        let results = json!({
            "system": self.system,
            "processor": processor(),
            "device": self.device.description,
            "driver": self.device.gpu.as_ref().map(|gpu| &gpu.adapter.driver),
            "checks": self.checks,
            "speeds": speeds,
        });
        context.terminal.result(&results, text);
        let failed: Vec<_> = self.checks.iter().filter(|check| !check.passed).collect();
        let cure = match failed.iter().any(|check| check.precision == Precision::Full) {
            _ if failed.is_empty() => return Ok(()),
            true => "use --device cpu",
            false => "train in full precision",
        };
        Err(Error::Failed(format!(
            "a kernel is wrong on this device; {cure}, and report the text above"
        )))
    }
}

/// The name of the CPU, where it tells one.
fn processor() -> Option<String> {
    cfg_select! {
        target_arch = "x86_64" => {
            Some(raw_cpuid::CpuId::new().get_processor_brand_string()?.as_str().trim().into())
        }
        _ => None,
    }
}

fn speed(
    recipe: &str,
    settings: &[(&str, &str)],
    device: &Device,
    context: &Context,
) -> Result<TrainSpeed> {
    let recipe = Recipe::load(recipe, settings)?;
    measure(&recipe, None, TIME, Operations::Kernels, device, &*context.terminal)
}

fn describe_check(check: &Check) -> String {
    let status = if check.passed { "ok" } else { "FAILED" };
    format!("{status:<6} {:.1e}  {}\n", check.error, check.name)
}

/// Check every kernel against plain operations on the CPU, and report speeds for a bug report
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  keiko bench kernels --device wgpu > kernels.txt")]
pub struct Kernels {
    #[command(flatten)]
    device: DeviceArguments,
}

impl Kernels {
    pub fn run(self, context: &Context) -> Result<()> {
        let examination = Examination::of(&self.device)?;
        let mut text = examination.heading();
        text.extend(examination.checks.iter().map(describe_check));
        let mut speeds = Map::new();
        for name in ["kp256", "halfkp256"] {
            let speed = speed(name, &[], &examination.device, context)?;
            text += &describe(name, &speed);
            speeds.insert(name.into(), json!(speed));
        }
        examination.finish(&text, speeds, context)
    }
}

/// Checks the device, and times the nets that most people train on it.
pub fn report(device: &DeviceArguments, context: &Context) -> Result<()> {
    let examination = Examination::of(device)?;
    let Examination { device, checks, .. } = &examination;
    let mut text = examination.heading();
    let passed = checks.iter().filter(|check| check.passed).count();
    text += &format!("kernels: {passed} of {} checks passed\n", checks.len());
    text.extend(checks.iter().filter(|check| !check.passed).map(describe_check));
    text += &format!("\n{:<28}{:>7}{:>13}  limit\n", "recipe", "batch", "positions/s");

    let is_card = device.gpu.as_ref().is_some_and(|gpu| gpu.adapter.is_hardware);
    let precisions: &[&str] =
        if is_card && device.has_half_precision() { &["full", "half"] } else { &["full"] };
    let null = if device.is_gpu() { of_null_device(Device::null())? } else { None };
    let mut speeds = Map::new();
    for recipe in ["halfkp256", "halfkp256-factorized", "sfnn1536"] {
        for &precision in precisions {
            let name =
                if precision == "full" { recipe.into() } else { format!("{recipe}, {precision}") };
            info!("timing {name}");
            let time = |batch: usize, device: &Device| {
                let settings =
                    [("optimizer.batch", &*batch.to_string()), ("training.precision", precision)];
                speed(recipe, &settings, device, context)
            };
            match Row::measure(time, if is_card { 65_536 } else { 4096 }, device, null.as_ref()) {
                Ok(row) => {
                    text += &format!("{name:<28}{row}\n");
                    speeds.insert(name, json!(row));
                }
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                Err(cause) => {
                    text += &format!("{name:<28}{cause}\n");
                    speeds.insert(name, json!({"error": cause.to_string()}));
                }
            }
        }
    }
    examination.finish(&text, speeds, context)
}

/// The null device only explains the card's speed, so the report goes on if it fails.
fn of_null_device<T>(outcome: Result<T>) -> Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(Error::Interrupted) => Err(Error::Interrupted),
        Err(cause) => {
            warn!("cannot time the host alone: {cause}");
            Ok(None)
        }
    }
}

/// What keeps training from being faster.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Limit {
    Loading,
    Launching,
    Card,
    CardOrLaunching,
    CpuKernels,
}

impl Limit {
    /// `of_host` is the speed on a GPU that takes no time.
    fn of(speed: &TrainSpeed, is_gpu: bool, of_host: Option<f64>) -> Self {
        /// Filling the queue at the start takes a few percent on any device.
        const MAX_WAITING: f64 = 0.15;
        /// A real driver has costs of its own, so the host's limit is somewhat below `of_host`.
        const NEAR_HOST: f64 = 0.7;
        match of_host {
            _ if speed.waiting_fraction >= MAX_WAITING => Self::Loading,
            Some(of_host) if speed.positions_per_second >= NEAR_HOST * of_host => Self::Launching,
            Some(_) => Self::Card,
            None if is_gpu => Self::CardOrLaunching,
            None => Self::CpuKernels,
        }
    }
}

#[derive(Serialize)]
struct Row {
    #[serde(flatten)]
    speed: TrainSpeed,
    host_positions_per_second: Option<f64>,
    limit: Limit,
}

impl Row {
    /// Times `batch`, or a smaller one that fits, on `device` and then on the `null` device.
    fn measure(
        time: impl Fn(usize, &Device) -> Result<TrainSpeed>,
        batch: usize,
        device: &Device,
        null: Option<&Device>,
    ) -> Result<Self> {
        let speed = time(batch, device).or_else(|error| match error.smaller_batch() {
            Some((_, smaller)) => time(smaller, device),
            // A step's memory depends on its data, so one that is not refused may still run out.
            None if matches!(error, Error::WithHint { hint: Hint::UseCpu, .. }) => {
                time(batch / 4, device)
            }
            None => Err(error),
        })?;
        let on_null = match null {
            Some(null) => of_null_device(time(speed.batch, null))?,
            None => None,
        };
        let of_host = on_null.map(|speed| speed.positions_per_second);
        let limit = Limit::of(&speed, device.is_gpu(), of_host);
        Ok(Self { limit, host_positions_per_second: of_host, speed })
    }
}

impl Display for Row {
    fn fmt(&self, out: &mut Formatter<'_>) -> std::fmt::Result {
        let count = |number: f64| HumanCount(number as u64).to_string();
        let TrainSpeed { batch, positions_per_second, waiting_fraction, .. } = self.speed;
        write!(out, "{:>7}{:>13}  ", count(batch as f64), count(positions_per_second))?;
        match self.limit {
            Limit::Loading => write!(
                out,
                "the host: steps waited for data {:.0}% of the time",
                100.0 * waiting_fraction
            ),
            Limit::Launching => write!(out, "the host: its thread that launches the kernels"),
            Limit::Card => {
                let of_host = self.host_positions_per_second.unwrap_or_default();
                write!(out, "the card: the host could feed {}", count(of_host))
            }
            Limit::CardOrLaunching => {
                write!(out, "the card, or the thread that launches its kernels")
            }
            Limit::CpuKernels => write!(out, "the CPU's kernels"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_card_is_blamed_only_if_the_host_could_go_much_faster() {
        let limit = |waiting_fraction, is_gpu, of_host| {
            let speed =
                TrainSpeed { positions_per_second: 4e6, waiting_fraction, ..TrainSpeed::default() };
            Limit::of(&speed, is_gpu, of_host)
        };
        assert_eq!(limit(0.03, true, Some(9e6)), Limit::Card);
        assert_eq!(limit(0.03, true, Some(4.5e6)), Limit::Launching);
        assert_eq!(limit(0.5, true, Some(4.5e6)), Limit::Loading);
        assert_eq!(limit(0.03, true, None), Limit::CardOrLaunching);
        assert_eq!(limit(0.03, false, None), Limit::CpuKernels);
    }
}
