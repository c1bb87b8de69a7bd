use std::path::{Path, PathBuf};

use serde_json::json;

use super::Context;
use super::arguments::Writing;
use crate::model::{Model, Quantized, nnbin};
use crate::support::{Error, IoContext, Result};

#[derive(Clone, Copy, clap::ValueEnum)]
enum Target {
    /// nn.bin and eval_options.txt
    Yaneuraou,
}

/// Write a model in another engine's format
#[derive(clap::Args)]
#[command(after_help = "\
Keiko's own engine needs no export: set its EvalFile option to the model.

Example:
  keiko export checkpoints/halfkp256 --to yaneuraou --out eval")]
pub struct Arguments {
    /// The model to export
    model: PathBuf,
    /// The engine to export to
    #[arg(long, value_name = "ENGINE", default_value = "yaneuraou")]
    to: Target,
    /// The folder to write into
    #[arg(long, value_name = "DIR")]
    out: PathBuf,
    #[command(flatten)]
    writing: Writing,
}

fn quantized(model: &Path) -> Result<Quantized> {
    match Model::open(model)? {
        Model::Material => {
            Err(Error::invalid("`material` has no weights to export; name a trained model"))
        }
        Model::Checkpoint(checkpoint) if !checkpoint.trees.is_empty() => Err(Error::file(
            model,
            "has trees, which only keiko-engine can play; export its base model",
        )),
        Model::Checkpoint(checkpoint) => {
            Quantized::of(&checkpoint).map_err(|problem| Error::file(model, problem))
        }
        Model::Quantized(net) => Ok(net),
    }
}

impl Arguments {
    pub fn run(self, context: &Context) -> Result<()> {
        let Target::Yaneuraou = self.to;
        let net = quantized(&self.model)?;
        let edition = nnbin::write(&net, &self.out, self.writing.existing())?;
        // YaneuraOu looks for a relative EvalDir beside its own binary.
        let eval_dir = std::path::absolute(&self.out).at("find", &self.out)?;
        let file = self.out.join(nnbin::NET_FILE);
        let text = format!(
            "Wrote {} ({}) and {}, which sets FV_SCALE {}.\n\
             It loads in a YaneuraOu built with YANEURAOU_EDITION={edition}; set EvalDir to {}.",
            file.display(),
            net.architecture(),
            nnbin::OPTIONS_FILE,
            net.fv_scale,
            eval_dir.display(),
        );
        let json = json!({
            "file": file.to_string_lossy(),
            "edition": edition,
            "fv_scale": net.fv_scale,
            "eval_dir": eval_dir.to_string_lossy(),
        });
        context.terminal.result(&json, &text);
        Ok(())
    }
}
