//! `keiko progress`: fits the table that an SFNN's progress buckets go by.

use std::path::PathBuf;

use indicatif::HumanCount;
use serde_json::json;

use super::Context;
use super::arguments::{Reading, Writing, merged};
use crate::data::progress;
use crate::model::nnbin::{PROGRESS_FILE, progress_file};
use crate::support::Result;
use crate::support::files::require_writable;

/// Fit a progress.bin, which estimates from a position how far its game has come
#[derive(clap::Args)]
#[command(after_help = "\
It takes whole games, in any format. Training fits one by itself, unless its data is shuffled.

Examples:
  keiko progress floodgate/ --out progress.bin
  keiko train sfnn1024 --data teacher/ --buckets progress8 --set training.progress=progress.bin")]
pub struct Arguments {
    /// Files, folders or glob patterns; plain, .gz, .zst or .xz
    #[arg(value_name = "PATH", required = true)]
    paths: Vec<PathBuf>,
    /// The file to write
    #[arg(long, value_name = "FILE", default_value = PROGRESS_FILE)]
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
        let fit = progress::fit(&dataset, context.seed(), &*context.terminal)?;
        progress_file::write(&fit.table, &self.out, self.writing.existing())?;
        let shares = fit.bucket_shares.map(|share| format!("{:.0}%", 100.0 * share));
        let text = format!(
            "Wrote {}, fitted to {} positions of {} games.\n\
             On held-out games it is off by {:.0}% of a game, and the buckets of progress8 hold {}.",
            self.out.display(),
            HumanCount(fit.positions as u64),
            HumanCount(fit.games as u64),
            100.0 * fit.error,
            shares.join(", ")
        );
        context.terminal.result(&merged(&fit, json!({"file": self.out.to_string_lossy()})), &text);
        Ok(())
    }
}
