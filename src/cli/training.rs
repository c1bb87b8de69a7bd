//! The arguments of the commands that train.

use std::path::{Path, PathBuf};

use super::Context;
use super::arguments::{assignment, positive};
use crate::learn::as_begun;
use crate::nn::{DeviceChoice, Hardware};
use crate::recipe::{Job, Recipe, Request, Setting};
use crate::support::{Error, Monitor, Result};

#[derive(clap::Args)]
pub struct Device {
    /// auto takes a hardware GPU or else the CPU; wgpu accepts a software adapter too
    #[arg(long, value_name = "auto|cpu|wgpu|wgpu:N", default_value = "auto")]
    device: DeviceChoice,
}

impl Device {
    pub fn is_wgpu(&self) -> bool {
        matches!(self.device, DeviceChoice::Wgpu(_))
    }
    pub fn open(&self, context: &Context) -> Result<Hardware> {
        Hardware::open(self.device)
            .inspect(|hardware| context.terminal.note(&format!("device: {}", hardware.description)))
    }
}

#[derive(clap::Args)]
pub struct Overrides {
    /// Override a key of the recipe, such as model.network.width=128; may be repeated
    #[arg(long, value_name = "KEY=VALUE", value_parser = assignment)]
    set: Vec<(String, String)>,
    /// Samples in each step [default: the recipe's]
    #[arg(long, value_name = "N", value_parser = positive)]
    batch: Option<u64>,
    /// A MODEL to start from
    #[arg(long, value_name = "MODEL")]
    init: Option<String>,
}

/// The setting that `flag` makes, if it was given a `value`.
pub fn flag(flag: &str, key: &str, value: Option<impl ToString>) -> Option<Setting> {
    value.map(|value| Setting {
        key: key.into(),
        value: value.to_string(),
        given_as: Some(format!("--{flag}")),
    })
}

/// A setting that follows from a flag or a default. An empty `value` removes the key.
pub fn implied(key: &str, value: impl ToString) -> Setting {
    Setting { key: key.into(), value: value.to_string(), given_as: None }
}

/// A number as TOML must be given it, to be read as a float.
pub fn float(number: f64) -> String {
    format!("{number:?}")
}

impl Overrides {
    pub const FLAGS: [&str; 3] = ["set", "batch", "init"];

    /// `--set` overrides the command's `defaults`, and its `flags` override `--set`.
    pub fn request(
        &self,
        name: &str,
        defaults: Vec<Setting>,
        flags: Vec<Setting>,
        context: &Context,
    ) -> Result<Request> {
        let set = self.set.iter().map(|(key, value)| Setting {
            key: key.clone(),
            value: value.clone(),
            given_as: Some(format!("--set {key}")),
        });
        let common = [
            flag("batch", "optimizer.batch", self.batch),
            flag("init", "training.init", self.init.as_deref().map(toml::Value::from)),
            flag("seed", "training.seed", context.seed),
        ];
        Request::new(
            name,
            defaults
                .into_iter()
                .chain(set)
                .chain(common.into_iter().flatten())
                .chain(flags)
                .collect(),
        )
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
        let asked = self.request(name, Vec::new(), flags, context)?;
        let request = out.map_or(Ok(asked.clone()), |out| as_begun(&asked, out))?;
        let recipe = request.recipe()?;
        if !asked.recipe().is_ok_and(|current| current.to_toml() == recipe.to_toml()) {
            context.terminal.note(&format!("the built-in recipe {name} has changed since this run began; it keeps its own settings"));
        }
        for warning in request.warnings(&recipe, job) {
            context.terminal.warn(&warning);
        }
        Ok(recipe)
    }
}

pub fn default_folder(recipe: &str) -> PathBuf {
    Path::new("checkpoints").join(Path::new(recipe).file_stem().unwrap_or_default())
}

pub fn note_interruption(error: &Error, context: &Context) {
    if matches!(error, Error::Interrupted) {
        context.terminal.note("interrupted: the work is saved, and the same command continues");
    }
}

pub fn next_steps(model: &Path) -> String {
    let model = model.to_string_lossy();
    let quoted = shell_words::quote(&model);
    format!(
        "model: {model}\n\nNext:\n  keiko match {quoted} material\n  keiko inspect {quoted}\n  \
         Open report.html beside the model for its curves.\n  \
         To play against it, add keiko-engine to a shogi GUI and set EvalFile to the model.\n"
    )
}
