//! `keiko study nonlinearity`: how far from linear a model is.

use std::path::PathBuf;

use serde_json::json;

use super::Context;
use super::arguments::{Reading, Writing};
use super::terminal::{aligned, command_line};
use crate::data::{Sample, sample};
use crate::report::{self, REPORT_FILE};
use crate::research::nonlinearity;
use crate::support::{Error, Result, wildcards};

const MAX_POSITIONS: usize = 200_000;

/// Measure how far from linear a model is
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  keiko study nonlinearity seed1 seed2 seed3 --data games.csa --out study"
)]
pub struct Arguments {
    /// Models with the same features, to average over
    #[arg(value_name = "MODEL", required = true)]
    models: Vec<PathBuf>,
    /// Where the positions come from [default: a built-in sample]
    #[arg(long, value_name = "PATH", num_args = 1..)]
    data: Vec<PathBuf>,
    /// A folder for a report with the curves and surfaces
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    reading: Reading,
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let Self { models, data, out, writing, reading } = self;
        let models = wildcards::expand_names(&models);
        context.warn_unless(!data.is_empty(), &Reading::FLAGS, "there is no --data");
        context.warn_unless(out.is_some(), &["overwrite"], "there is no --out");
        let open = |name: &PathBuf| {
            context.model(name)?.into_checkpoint().ok_or_else(|| {
                Error::invalid("`material` is linear by definition; name a trained model")
            })
        };
        let models = models.iter().map(open).collect::<Result<Vec<_>>>()?;
        let samples = if data.is_empty() {
            sample::positions(MAX_POSITIONS)
        } else {
            read(&data, &reading, context)?
        };
        let study = nonlinearity::study(&models, &samples)?;
        let mut text = aligned(&report::nonlinearity::table(&study));
        if let Some(out) = out {
            report::nonlinearity::write(&study, &out, &command_line(), writing.existing())?;
            text += &format!("report: {}", out.join(REPORT_FILE).display());
        }
        context.terminal.result(&json!(study), &text);
        Ok(())
    }
}

fn read(paths: &[PathBuf], reading: &Reading, context: &Context) -> Result<Vec<Sample>> {
    const MIN_POSITIONS: usize = 100;
    let dataset = reading.open(paths)?;
    let samples =
        dataset.first_samples(MAX_POSITIONS, &mut dataset.skip_counter(), &*context.terminal)?;
    if samples.len() < MIN_POSITIONS {
        return Err(Error::file(
            &paths[0],
            format!("has {} usable positions; give at least {MIN_POSITIONS}", samples.len()),
        ));
    }
    Ok(samples)
}
