//! `keiko train`: learns from existing data.

use std::path::PathBuf;

use indicatif::HumanCount;
use serde_json::json;
use tracing::info;

use super::Context;
use super::arguments::{Reading, positive};
use super::train_arguments::{
    DeviceArguments, Mixing, Overrides, default_folder, flag, float, next_steps, note_interruption,
    or_auto, report,
};
use crate::pipeline::auto;
use crate::pipeline::offline::OfflineJob;
use crate::recipe::{Job, Setting};
use crate::research;
use crate::support::Result;

/// Train a model on games or teacher positions
#[derive(clap::Args)]
#[command(after_help = "\
Ctrl-C saves, and the same command continues.

Examples:
  keiko train kp256 --data teacher.psv.gz
  keiko train halfkp256 --data \"teacher/*.hcpe\" --epochs 2 --batch 65536 --out checkpoints/big
  keiko train small-data --data old/ new/ --weights 0.5,2 --validation floodgate.hcpe
  keiko train halfkp256 --data datasets/new --init eval/nn.bin --set optimizer.learning_rate=1e-4")]
pub struct Arguments {
    /// A TOML file or a built-in name
    recipe: String,
    /// Files, folders or glob patterns; plain, .gz, .zst or .xz
    #[arg(long, value_name = "PATH", required = true, num_args = 1..)]
    data: Vec<PathBuf>,
    #[command(flatten)]
    mixing: Mixing,
    /// Data to validate on, in place of held-out games
    #[arg(long, value_name = "PATH", num_args = 1..)]
    validation: Vec<String>,
    /// The run folder [default: checkpoints/RECIPE]
    #[arg(long, value_name = "DIR")]
    out: Option<String>,
    /// The length of the run, and so of its schedule, in steps
    #[arg(long, value_name = "N", conflicts_with = "epochs")]
    steps: Option<u64>,
    /// The same in passes over the data; auto chooses them from the data [default: the recipe's]
    #[arg(long, value_name = "N|auto", value_parser = or_auto(|text| text.parse().map(float)))]
    epochs: Option<String>,
    /// Pause after this step, leaving the schedule as it is
    #[arg(long, value_name = "STEP", value_parser = positive)]
    stop_after: Option<u64>,
    #[command(flatten)]
    device: DeviceArguments,
    #[command(flatten)]
    overrides: Overrides,
    #[command(flatten)]
    reading: Reading,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let validation = (!self.validation.is_empty()).then(|| toml::Value::from(self.validation));
        let flags = [
            flag("validation", "data.validation", validation),
            flag("steps", "training.steps", self.steps),
            flag("epochs", "training.epochs", self.epochs.as_ref()),
            self.epochs.as_ref().map(|_| Setting::implied("training.steps", "")),
        ];
        let out = self.out.map_or_else(|| default_folder(&self.recipe), PathBuf::from);
        let flags = flags.into_iter().flatten().collect();
        let recipe = self.overrides.recipe(&self.recipe, flags, Job::Train, Some(&out), context)?;
        let takes_steps = recipe.why_unused("optimizer.batch", Job::Train).is_none();
        context.warn_unless(
            takes_steps || !self.device.is_wgpu(),
            &["device"],
            "this learner works on the CPU",
        );
        let dataset = self.mixing.open(&self.data, &self.reading)?;
        // The faster device depends on the batch.
        let recipe = auto::for_data(&recipe, &dataset, &out, &*context.terminal)?;
        let job = OfflineJob {
            recipe: &recipe,
            dataset: &dataset,
            out: &out,
            stop_after: self.stop_after,
            device: &self.device.open_for(std::slice::from_ref(&recipe), context)?,
            monitor: &*context.terminal,
        };
        let summary = research::train(&job, &mut report()).inspect_err(note_interruption)?;
        if takes_steps && recipe.trees.is_none() && summary.steps > 0 && summary.new_steps == 0 {
            info!("no steps are left; raise --epochs, --steps or --stop-after to go on");
        }
        let loss = summary.validation_loss.map(|loss| format!(", validation loss {loss:.5}"));
        let earlier = summary.model_step.filter(|&step| step != summary.steps);
        let earlier = earlier.map(|step| format!(" at step {}, which is kept", HumanCount(step)));
        let text = format!(
            "{} steps at {} positions a second{}{}\n{}",
            HumanCount(summary.steps),
            HumanCount(summary.positions_per_second as u64),
            loss.unwrap_or_default(),
            earlier.unwrap_or_default(),
            next_steps(&summary.model),
        );
        context.terminal.result(&json!(summary), &text);
        Ok(())
    }
}
