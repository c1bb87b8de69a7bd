//! The arguments of the commands that train.

use std::fmt::Display;
use std::path::{Path, PathBuf};

use tracing::info;

use super::Context;
use super::arguments::{Reading, assignment, positive};
use super::terminal::command_line;
use crate::data::Dataset;
use crate::nn::{self, Device, DeviceChoice};
use crate::pipeline::{open_device, recipe_for};
use crate::recipe::{AUTO, Job, Recipe, Request, Setting};
use crate::report::Report;
use crate::support::{Error, Result, shell};

#[derive(clap::Args)]
pub struct DeviceArguments {
    /// auto takes the faster of a hardware GPU and the CPU; wgpu accepts a software adapter too
    #[arg(long, value_name = "auto|cpu|wgpu|wgpu:N", default_value = "auto")]
    device: DeviceChoice,
}

impl DeviceArguments {
    pub fn is_chosen(&self) -> bool {
        self.device != DeviceChoice::Auto
    }

    pub fn is_wgpu(&self) -> bool {
        matches!(self.device, DeviceChoice::Wgpu(_))
    }

    /// Opens the device to train `recipes` on.
    pub fn open_for(&self, recipes: &[Recipe], context: &Context) -> Result<Device> {
        self.open_by(|choice| open_device(choice, recipes, &*context.terminal))
    }

    /// Opens the device to examine. `auto` is then the first hardware GPU, even a faulty one.
    pub fn open_unchecked(&self) -> Result<Device> {
        self.open_by(|choice| match choice {
            DeviceChoice::Auto if adapters().first().is_some_and(|first| first.is_hardware) => {
                Device::open(DeviceChoice::Wgpu(0))
            }
            _ => Device::open(choice),
        })
    }

    fn open_by(&self, open: impl FnOnce(DeviceChoice) -> Result<Device>) -> Result<Device> {
        if self.device != DeviceChoice::Cpu {
            adapters();
        }
        let device = open(self.device)?;
        info!("device: {device}");
        Ok(device)
    }
}

/// The machine's adapters. The first search for them is made with standard error closed, since Vulkan's
/// loader prints "error:" lines about displays, which mean nothing to a trainer.
pub fn adapters() -> &'static [nn::Adapter] {
    without_stderr(nn::adapters)
}

#[cfg(unix)]
fn without_stderr<T>(work: impl FnOnce() -> T) -> T {
    use nix::unistd::{dup, dup2_stderr};
    let silence = || {
        let saved = dup(std::io::stderr()).ok()?;
        dup2_stderr(std::fs::File::create("/dev/null").ok()?).ok()?;
        Some(saved)
    };
    let saved = silence();
    let result = work();
    if let Some(saved) = saved {
        // If this fails there is nowhere to say so.
        let _ = dup2_stderr(saved);
    }
    result
}

#[cfg(not(unix))]
fn without_stderr<T>(work: impl FnOnce() -> T) -> T {
    work()
}

#[derive(clap::Args)]
pub struct Mixing {
    /// For each PATH of --data, how many times it counts in a pass, such as 1,0.25 [default: 1 each]
    #[arg(long, value_name = "A,B,...", value_delimiter = ',', requires = "data")]
    weights: Vec<f64>,
}

impl Mixing {
    /// The dataset at `paths`, with the weights.
    pub fn open(&self, paths: &[PathBuf], reading: &Reading) -> Result<Dataset> {
        if self.weights.is_empty() {
            return reading.open(paths);
        }
        if self.weights.len() != paths.len() {
            return Err(Error::invalid(format!(
                "--weights has {} and --data has {}; give one weight for each path, and put a glob pattern in quotes",
                self.weights.len(),
                paths.len()
            )));
        }
        let weighted: Vec<_> = paths.iter().zip(self.weights.iter().copied()).collect();
        Dataset::open_weighted(&weighted, reading.options())
    }
}

#[derive(clap::Args)]
pub struct Overrides {
    /// Override a key of the recipe, such as model.network.width=128; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
    /// Samples in each step; auto chooses them from the data [default: the recipe's]
    #[arg(long, value_name = "N|auto", value_parser = or_auto(positive))]
    batch: Option<String>,
    /// A MODEL to start from
    #[arg(long, value_name = "MODEL")]
    init: Option<String>,
}

/// A parser for the value of a key that takes `auto`, and whatever `parse` takes.
pub fn or_auto<T: Display, E: Display>(
    parse: fn(&str) -> Result<T, E>,
) -> impl Fn(&str) -> Result<String, String> + Clone {
    move |text| match parse(text) {
        Ok(value) => Ok(value.to_string()),
        Err(_) if text == AUTO => Ok(AUTO.into()),
        Err(problem) => Err(format!("{problem}; or give {AUTO}")),
    }
}

/// The setting that `flag` makes, if it was given a `value`.
pub fn flag(flag: &str, key: &str, value: Option<impl ToString>) -> Option<Setting> {
    value.map(|value| Setting {
        key: key.into(),
        value: value.to_string(),
        given_as: Some(format!("--{flag}")),
    })
}

/// The setting that `--buckets` makes, if it was given.
pub fn bucket_flag(context: &Context) -> Option<Setting> {
    let rule = context.buckets.map(|rule| toml::Value::from(rule.to_string()));
    flag("buckets", "model.network.buckets", rule)
}

/// A number as TOML must be given it, to be read as a float.
pub fn float(number: f64) -> String {
    format!("{number:?}")
}

impl Overrides {
    pub const FLAGS: [&str; 3] = ["set", "batch", "init"];

    /// The command's `flags` override `--set`.
    pub fn request(&self, name: &str, flags: Vec<Setting>, context: &Context) -> Result<Request> {
        let mut settings = Vec::new();
        settings.extend(
            self.set
                .iter()
                .filter_map(|(key, value)| flag(&format!("set {key}"), key, Some(value))),
        );
        settings.extend(flag("batch", "optimizer.batch", self.batch.as_ref()));
        settings.extend(flag("init", "training.init", self.init.as_deref().map(toml::Value::from)));
        settings.extend(flag("seed", "training.seed", context.seed));
        settings.extend(flags);
        Request::new(name, settings)
    }

    /// The recipe for `job` in the run folder `out`, after a warning for all that has no effect.
    pub fn recipe(
        &self,
        name: &str,
        flags: Vec<Setting>,
        job: Job,
        out: Option<&Path>,
        context: &Context,
    ) -> Result<Recipe> {
        let flags = flags.into_iter().chain(bucket_flag(context)).collect();
        recipe_for(&self.request(name, flags, context)?, job, out)
    }
}

/// The hook that writes a run's report, with this command in it.
pub fn report() -> Report {
    Report::with_command(command_line())
}

pub fn default_folder(recipe: &str) -> PathBuf {
    Path::new("checkpoints").join(Path::new(recipe).file_stem().unwrap_or_default())
}

pub fn note_interruption(error: &Error) {
    if matches!(error, Error::Interrupted) {
        info!("interrupted: the work is saved, and the same command continues");
    }
}

pub fn next_steps(model: &Path) -> String {
    let model = model.to_string_lossy();
    let quoted = shell::quote(&model);
    format!(
        "model: {model}\n\nNext:\n  keiko match {quoted} material\n  keiko inspect {quoted}\n  \
         Open report.html beside the model for its curves.\n  \
         To play against it, add keiko-engine to a shogi GUI and set EvalFile to the model.\n"
    )
}
