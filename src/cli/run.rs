use std::path::PathBuf;

use serde_json::json;

use super::Context;
use super::arguments::positive;
use super::training::{Device, Overrides, default_folder, next_steps, note_interruption};
use crate::learn::{DEFAULT_RECIPE, cycle};
use crate::support::Result;
use crate::support::text::grouped;

/// Learn by self-play: play games, train on them, and play the next with the new net
#[derive(clap::Args)]
#[command(after_help = "\
Ctrl-C saves, and the same command continues. Budgets count the whole run, so raise one to go on
with a finished run.

Examples:
  keiko run
  keiko run --minutes 60
  keiko run kp256 --generations 30 --set selfplay.nodes=5000 --out checkpoints/deep")]
pub struct Arguments {
    /// A TOML file or a built-in name
    #[arg(default_value = DEFAULT_RECIPE)]
    recipe: String,
    /// The run folder [default: checkpoints/RECIPE]
    #[arg(long, value_name = "DIR")]
    out: Option<String>,
    /// Stop after about this long [default: the recipe's budget]
    #[arg(long, value_name = "M")]
    minutes: Option<f64>,
    /// Stop after this many generations [default: the recipe's budget]
    #[arg(long, value_name = "N", value_parser = positive)]
    generations: Option<u64>,
    #[command(flatten)]
    device: Device,
    #[command(flatten)]
    overrides: Overrides,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        const ENDLESS: u64 = 1_000_000_000;
        // Either flag replaces the recipe's whole budget.
        let budget = [
            (
                "selfplay.generations",
                self.generations.or(self.minutes.and(Some(ENDLESS))).map(|count| count.to_string()),
            ),
            (
                "selfplay.minutes",
                self.minutes
                    .map(|minutes| format!("{minutes:?}"))
                    .or(self.generations.and(Some(String::new()))),
            ),
        ];
        let recipe = self.overrides.recipe(&self.recipe, &budget, context)?;
        let out = self.out.map_or_else(|| default_folder(&self.recipe), PathBuf::from);
        let cycled = cycle::run(&recipe, &out, &self.device.open(context)?, &context.terminal)
            .inspect_err(|error| note_interruption(error, context))?;
        let text = format!(
            "{} generations, {} positions played\n{}  To train on, repeat the command with more --minutes or --generations.",
            cycled.generations,
            grouped(cycled.positions),
            next_steps(&cycled.model),
        );
        context.terminal.result(&json!(cycled), &text);
        Ok(())
    }
}
