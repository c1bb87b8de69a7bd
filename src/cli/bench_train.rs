use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use super::Context;
use super::arguments::{Reading, seconds};
use super::training::{Device, Overrides};
use crate::learn::bench::{Speed, measure, measure_loading};
use crate::nn::{adapters, verify};
use crate::recipe::{Job, Recipe};
use crate::support::text::grouped;
use crate::support::{Error, Result};

/// Time training, data loading included, and count what a step asks of a GPU
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  keiko bench train kp256
  keiko bench train halfkp256 --batch 65536 --device wgpu")]
pub struct Train {
    /// A TOML file or a built-in name
    recipe: String,
    /// Data to read [default: a built-in sample, as a PSV file]
    #[arg(long, value_name = "PATH", num_args = 1..)]
    data: Vec<PathBuf>,
    /// How long to measure
    #[arg(long, value_name = "S", default_value = "5", value_parser = seconds)]
    seconds: Duration,
    /// Time Burn's stock operations instead; use a small --batch
    #[arg(long)]
    stock: bool,
    #[command(flatten)]
    device: Device,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    reading: Reading,
}

impl Train {
    pub fn run(self, context: &Context) -> Result<()> {
        let recipe = self.overrides.recipe(&self.recipe, Vec::new(), Job::Bench, None, context)?;
        context.warn_unless(!self.data.is_empty(), &Reading::FLAGS, "there is no --data");
        let dataset =
            (!self.data.is_empty()).then(|| self.reading.open(&self.data, context)).transpose()?;
        let speed = measure(
            &recipe,
            dataset,
            self.seconds,
            self.stock,
            &self.device.open(context)?,
            &context.terminal,
        )?;
        context.terminal.result(&json!(speed), &describe(&self.recipe, &speed));
        Ok(())
    }
}

/// Time one pass from data to batches, without training
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  keiko bench load halfkp256 --data teacher.psv")]
pub struct Load {
    /// A TOML file or a built-in name
    recipe: String,
    /// Data to read
    #[arg(long, value_name = "PATH", required = true, num_args = 1..)]
    data: Vec<PathBuf>,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    reading: Reading,
}

impl Load {
    pub fn run(self, context: &Context) -> Result<()> {
        let (recipe, dataset) = (
            self.overrides.recipe(&self.recipe, Vec::new(), Job::Bench, None, context)?,
            self.reading.open(&self.data, context)?,
        );
        let (positions, seconds) = measure_loading(&recipe, &dataset, &context.terminal)?;
        let rate = (positions as f64 / seconds) as u64;
        let text = format!(
            "{} positions in {seconds:.1} s, {} a second",
            grouped(positions),
            grouped(rate)
        );
        context.terminal.result(
            &json!({"positions": positions, "seconds": seconds, "positions_per_second": rate}),
            &text,
        );
        Ok(())
    }
}

fn describe(recipe: &str, speed: &Speed) -> String {
    let mut text = format!(
        "{recipe} at batch {}: {} positions a second\n",
        grouped(speed.batch as u64),
        grouped(speed.positions_per_second as u64)
    );
    if speed.fewest_threads > 0 {
        text += &format!(
            "  {:.0} launches a step, {} bytes uploaded a position, {} read-backs, at least {} threads, at most {} loops\n",
            speed.launches_per_step,
            speed.uploaded_bytes_per_position,
            speed.read_backs,
            grouped(speed.fewest_threads as u64),
            speed.most_loops,
        );
    }
    text
}

/// Check every kernel against plain operations on the CPU, and report speeds for a bug report
#[derive(clap::Args)]
#[command(after_help = "\
Example:
  keiko bench kernels --device wgpu > kernels.txt")]
pub struct Kernels {
    #[command(flatten)]
    device: Device,
}

impl Kernels {
    pub fn run(self, context: &Context) -> Result<()> {
        const TIME: Duration = Duration::from_secs(3);
        let hardware = self.device.open(context)?;
        let system = format!(
            "keiko {} on {} {}",
            env!("CARGO_PKG_VERSION"),
            std::env::consts::OS,
            std::env::consts::ARCH
        );
        let mut text = format!(
            "{system}, {} threads\ndevice: {}\n",
            rayon::current_num_threads(),
            hardware.description
        );
        text.extend(
            adapters()
                .iter()
                .map(|adapter| format!("adapter: {adapter}; driver {}\n", adapter.driver)),
        );
        let checks = verify::check_kernels(&hardware)?;
        text.extend(checks.iter().map(|check| {
            format!(
                "{:<6} {:.1e}  {}\n",
                if check.passed { "ok" } else { "FAILED" },
                check.error,
                check.name
            )
        }));
        let mut speeds = serde_json::Map::new();
        for name in ["kp256", "halfkp256"] {
            let speed = measure(
                &Recipe::load(name, &[])?,
                None,
                TIME,
                false,
                &hardware,
                &context.terminal,
            )?;
            text += &describe(name, &speed);
            speeds.insert(name.into(), json!(speed));
        }
        context.terminal.result(&json!({"system": system, "device": hardware.description, "checks": checks, "speeds": speeds}), &text);
        match checks.iter().all(|check| check.passed) {
            true => Ok(()),
            false => Err(Error::Failed(
                "a kernel is wrong on this device; use --device cpu, and report the text above"
                    .into(),
            )),
        }
    }
}
