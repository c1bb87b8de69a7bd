//! `keiko move-policy`: fits the model by which the search orders and reduces quiet moves.

use std::path::PathBuf;

use indicatif::HumanCount;
use serde_json::json;

use super::Context;
use super::arguments::{Reading, Writing, merged};
use crate::data::move_policy;
use crate::support::Result;
use crate::support::files::require_writable;

/// Fit a move policy, by which the search orders and reduces quiet moves
#[derive(clap::Args)]
#[command(after_help = "\
It takes games in their order, in any format, and uses the first 8 million quiet moves.

Examples:
  keiko move-policy games/ --out mine.safetensors
  keiko match builtin builtin --option1 MovePolicy=mine.safetensors --nodes 10000 --sprt 0,10")]
pub struct Arguments {
    /// Files, folders or glob patterns; plain, .gz, .zst or .xz
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// The file to write
    #[arg(long, value_name = "FILE", default_value = "move-policy.safetensors")]
    out: PathBuf,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    reading: Reading,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let dataset = self.reading.open(&self.paths)?;
        require_writable(&self.out)?;
        let fit = move_policy::fit(&dataset, context.seed(), &*context.terminal)?;
        fit.policy.save(&self.out, self.writing.existing())?;
        let text = format!(
            "Wrote {}, from {} quiet moves.\n\
             In held-out games it ranks the move first in {:.1}% of the positions, and among its first five in {:.1}%.",
            self.out.display(),
            HumanCount(fit.positions as u64),
            100.0 * fit.first,
            100.0 * fit.top_five,
        );
        context.terminal.result(&merged(&fit, json!({"file": self.out.to_string_lossy()})), &text);
        Ok(())
    }
}
