//! `keiko bench train` and `load`: the speed of one recipe.

use std::path::PathBuf;
use std::time::Duration;

use indicatif::HumanCount;
use serde_json::json;

use super::Context;
use super::arguments::{Reading, seconds};
use super::train_arguments::{DeviceArguments, Overrides};
use crate::pipeline::bench::{Operations, TrainSpeed, measure, measure_loading};
use crate::recipe::Job;
use crate::support::Result;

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
    device: DeviceArguments,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    reading: Reading,
}

impl Train {
    pub fn run(self, context: &Context) -> Result<()> {
        let recipe = self.overrides.recipe(&self.recipe, Vec::new(), Job::Bench, None, context)?;
        context.warn_unless(!self.data.is_empty(), &Reading::FLAGS, "there is no --data");
        let dataset = (!self.data.is_empty()).then(|| self.reading.open(&self.data)).transpose()?;
        let operations = if self.stock { Operations::Stock } else { Operations::Kernels };
        let device = self.device.open_for(std::slice::from_ref(&recipe), context)?;
        let speed = measure(
            &recipe,
            dataset.as_ref(),
            self.seconds,
            operations,
            &device,
            &*context.terminal,
        )?;
        context.terminal.result(&json!(speed), &describe(&self.recipe, &speed));
        Ok(())
    }
}

/// Time one pass from data to batches for a GPU, without training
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
        let recipe = self.overrides.recipe(&self.recipe, Vec::new(), Job::Bench, None, context)?;
        let dataset = self.reading.open(&self.data)?;
        let (positions, time) = measure_loading(&recipe, &dataset, &*context.terminal)?;
        let seconds = time.as_secs_f64();
        let rate = (positions as f64 / seconds) as u64;
        let text = format!(
            "{} positions in {seconds:.1} s, {} a second",
            HumanCount(positions),
            HumanCount(rate)
        );
        context.terminal.result(
            &json!({"positions": positions, "seconds": seconds, "positions_per_second": rate}),
            &text,
        );
        Ok(())
    }
}

pub fn describe(recipe: &str, speed: &TrainSpeed) -> String {
    let mut text = format!(
        "{recipe} at batch {}: {} positions a second\n",
        HumanCount(speed.batch as u64),
        HumanCount(speed.positions_per_second as u64)
    );
    if speed.min_threads > 0 {
        text += &format!(
            "  {:.0} launches a step, {} bytes uploaded a position, {} read-backs, at least {} threads, at most {} loops\n",
            speed.launches_per_step,
            speed.uploaded_bytes_per_position,
            speed.read_backs,
            HumanCount(speed.min_threads as u64),
            speed.max_loops,
        );
    }
    text
}
