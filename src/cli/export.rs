//! `keiko export`: writes a net for another engine, or as a compact checkpoint.

use std::path::{Path, PathBuf};

use serde_json::json;
use tracing::{info, warn};

use super::arguments::{Reading, Writing};
use super::{Context, export_compact};
use crate::data::{fv_scale, sample};
use crate::eval;
use crate::model::quantize::MAX_FV_SCALE;
use crate::model::{Checkpoint, Model, Quantized, column_order, nnbin};
use crate::support::{Error, Hint, IoContext, Result};

const NO_WEIGHTS: &str = "`material` has no weights to export; name a trained model";
const POSITIONS_FOR_ORDER: usize = 4096;
const POSITIONS_FOR_SCALE: usize = 100_000;

#[derive(Clone, Copy, clap::ValueEnum)]
enum Target {
    /// nn.bin and eval_options.txt, and progress.bin if the net needs one
    Yaneuraou,
    /// model.safetensors at a fraction of its size, for Keiko
    Compact,
}

/// Write a model in another engine's format, or as a small file
#[derive(clap::Args)]
#[command(after_help = "\
Keiko's own engine needs no export: set its EvalFile option to the model.

Examples:
  keiko export checkpoints/halfkp256 --to yaneuraou --out eval
  keiko export checkpoints/sfnn1024 --out eval --fit-fv-scale teacher.psv
  keiko export checkpoints/starter --to compact --out small
  keiko export checkpoints/starter --to compact --out small --megabytes 2 --data checkpoints/starter/games")]
pub struct Arguments {
    /// The model to export
    model: PathBuf,
    /// What to write
    #[arg(long, value_name = "TARGET", default_value = "yaneuraou")]
    to: Target,
    /// The folder to write into
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    /// Write this FV_SCALE; a larger one makes all scores smaller [default: the net's own]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(i32).range(1..=MAX_FV_SCALE as i64))]
    fv_scale: Option<i32>,
    /// Write the FV_SCALE under which the scores agree best with those of this data
    #[arg(long, value_name = "PATH", num_args = 1.., conflicts_with = "fv_scale")]
    fit_fv_scale: Vec<PathBuf>,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    size_limit: export_compact::SizeLimit,
    #[command(flatten)]
    reading: Reading,
}

/// The integers of the model called `name`. Those of an nn.bin stay as they are.
fn quantized(name: &Path, context: &Context) -> Result<Quantized> {
    let mut net = match context.model(name)? {
        Model::Material => return Err(Error::invalid(NO_WEIGHTS)),
        Model::Checkpoint(checkpoint) if !checkpoint.trees.is_empty() => {
            let problem = "has trees, which only keiko-engine can play; export its base model";
            return Err(Error::file(name, problem));
        }
        Model::Checkpoint(Checkpoint { base: Some(_), .. }) => {
            let problem = "has a residual, which only keiko-engine can play; export its base model";
            return Err(Error::file(name, problem));
        }
        Model::Checkpoint(checkpoint) => {
            Quantized::of(&checkpoint).map_err(|problem| Error::file(name, problem))?
        }
        Model::Quantized(net) => return Ok(net),
    };
    if net.architecture.as_sfnn().is_some() {
        let samples = sample::positions(POSITIONS_FOR_ORDER);
        let states: Vec<_> = samples.iter().map(|sample| sample.state).collect();
        let density = column_order::reorder(&mut net, &states);
        info!(
            "ordered the columns, so that an engine skips {:.0}% of the first layer in place of {:.0}%",
            100.0 * (1.0 - density.after),
            100.0 * (1.0 - density.before)
        );
    }
    Ok(net)
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        match self.to {
            Target::Yaneuraou => self.write_nnbin(context),
            Target::Compact => self.write_compact(context),
        }
    }

    fn write_compact(&self, context: &Context) -> Result<()> {
        context.warn_unless(
            false,
            &["fv-scale", "fit-fv-scale"],
            "a checkpoint keeps its own scale",
        );
        let checkpoint = context.model(&self.model)?.into_checkpoint();
        let export = export_compact::Export {
            name: &self.model,
            checkpoint: &checkpoint.ok_or_else(|| Error::invalid(NO_WEIGHTS))?,
            out: &self.out,
            size_limit: &self.size_limit,
            reading: &self.reading,
            existing: self.writing.existing(),
        };
        export.run(context)
    }

    fn write_nnbin(&self, context: &Context) -> Result<()> {
        context.warn_unless(false, &export_compact::SizeLimit::FLAGS, "--to is not compact");
        context.warn_unless(
            !self.fit_fv_scale.is_empty(),
            &Reading::FLAGS,
            "there is no --fit-fv-scale",
        );
        let mut net = quantized(&self.model, context)?;
        net.fv_scale = self.fv_scale(&net, context)?;
        let edition = nnbin::write(&net, &self.out, self.writing.existing())?;
        // YaneuraOu looks for a relative EvalDir beside its own binary.
        let eval_dir = std::path::absolute(&self.out).at("find", &self.out)?;
        let file = self.out.join(nnbin::NET_FILE);
        let progress = net.progress.as_ref().map(|_| self.out.join(nnbin::PROGRESS_FILE));
        let mut text = format!(
            "Wrote {} ({}) and {}, which sets FV_SCALE {}.\n",
            file.display(),
            net.architecture,
            nnbin::OPTIONS_FILE,
            net.fv_scale,
        );
        if let Some(progress) = &progress {
            text += &format!(
                "Wrote {}, which needs a YaneuraOu later than 9.70.\n",
                progress.display()
            );
        }
        text += &format!(
            "It loads in a YaneuraOu built with YANEURAOU_EDITION={edition}; set EvalDir to {}.",
            eval_dir.display(),
        );
        let json = json!({
            "file": file.to_string_lossy(),
            "edition": edition,
            "fv_scale": net.fv_scale,
            "eval_dir": eval_dir.to_string_lossy(),
            "progress": progress.as_deref().map(Path::to_string_lossy),
        });
        context.terminal.result(&json, &text);
        Ok(())
    }

    /// The scale to write for `net`.
    fn fv_scale(&self, net: &Quantized, context: &Context) -> Result<i32> {
        if self.fit_fv_scale.is_empty() {
            return Ok(self.fv_scale.unwrap_or(net.fv_scale));
        }
        let dataset = self.reading.open(&self.fit_fv_scale)?;
        let mut skips = dataset.skip_counter();
        let samples = dataset.first_samples(POSITIONS_FOR_SCALE, &mut skips, &*context.terminal)?;
        let fitted = fv_scale::fit(eval::from_quantized(net).as_mut(), net.fv_scale, &samples);
        let fitted = fitted.ok_or_else(|| {
            Error::file(&dataset.sources[0].path, "has no scores or results to fit FV_SCALE to")
                .hint(Hint::InspectData)
        })?;
        info!("FV_SCALE {fitted} fits the data best; the net's own is {}", net.fv_scale);
        if fitted != net.fv_scale && [1, MAX_FV_SCALE].contains(&fitted) {
            warn!("that is the end of FV_SCALE's range, so the scores may still differ in size");
        }
        Ok(fitted)
    }
}
