//! The arguments of the commands that train.

use std::path::{Path, PathBuf};

use super::Context;
use super::arguments::{assignment, positive};
use crate::learn::Recipe;
use crate::nn::{DeviceChoice, Hardware};
use crate::support::{Error, Monitor, Result};

#[derive(clap::Args)]
pub struct Device {
    /// auto takes a hardware GPU or else the CPU; wgpu accepts a software adapter too
    #[arg(long, value_name = "auto|cpu|wgpu|wgpu:N", default_value = "auto")]
    device: DeviceChoice,
}

impl Device {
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

impl Overrides {
    /// `flags` are the command's own, as recipe keys.
    pub fn recipe(
        &self,
        name: &str,
        flags: &[(&str, Option<String>)],
        context: &Context,
    ) -> Result<Recipe> {
        let common = [
            ("optimizer.batch", self.batch.map(|batch| batch.to_string())),
            (
                "training.init",
                self.init.as_deref().map(|model| toml::Value::from(model).to_string()),
            ),
            ("training.seed", context.seed.map(|seed| seed.to_string())),
        ];
        let given = flags
            .iter()
            .cloned()
            .chain(common)
            .filter_map(|(key, value)| Some((key.to_owned(), value?)));
        Recipe::load(name, &self.set.iter().cloned().chain(given).collect::<Vec<_>>())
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
