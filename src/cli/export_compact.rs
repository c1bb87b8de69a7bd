//! `keiko export --to compact`: writes a checkpoint at a fraction of its size.

use std::path::{Path, PathBuf};

use serde_json::json;
use tracing::info;

use super::Context;
use super::arguments::{Reading, number_within};
use crate::data::feature_uses;
use crate::model::compact::{CompactFile, Compactor};
use crate::model::{Checkpoint, MODEL_FILE, Model};
use crate::support::files::{Existing, identity, require_writable, write_output};
use crate::support::{Error, Hint, Result};

const MEGABYTE: f64 = 1e6;

#[derive(clap::Args)]
#[command(next_help_heading = "With --to compact")]
pub struct SizeLimit {
    /// The largest size, for which the rarest features keep only what they share with others [default: lose nothing]
    #[arg(long, value_name = "MB", requires = "data", value_parser = number_within(0.001..=1e6))]
    megabytes: Option<f64>,
    /// Games or positions that show which features are rare
    #[arg(long, value_name = "PATH", num_args = 1.., requires = "megabytes")]
    data: Vec<PathBuf>,
}

impl SizeLimit {
    pub const FLAGS: [&str; 2] = ["megabytes", "data"];
}

pub struct Export<'a> {
    pub name: &'a Path,
    pub checkpoint: &'a Checkpoint,
    pub out: &'a Path,
    pub size_limit: &'a SizeLimit,
    pub reading: &'a Reading,
    pub existing: Existing,
}

impl Export<'_> {
    pub fn run(&self, context: &Context) -> Result<()> {
        context.warn_unless(
            !self.size_limit.data.is_empty(),
            &Reading::FLAGS,
            "there is no --data",
        );
        let compactor = Compactor::new(self.checkpoint)
            .map_err(|problem| Error::invalid(format!("{}: {problem}", self.name.display())))?;
        let path = self.out.join(MODEL_FILE);
        self.require_no_loss(&path)?;
        require_writable(&path)?;
        let (file, dropped_share) = match self.size_limit.megabytes {
            Some(megabytes) => self.within(megabytes, &compactor, context)?,
            None => (compactor.whole(), 0.0),
        };
        write_output(&path, &file.bytes, self.existing)?;

        let megabytes = file.bytes.len() as f64 / MEGABYTE;
        let description = self.checkpoint.description();
        let loss = match file.dropped.len() {
            0 => "It gives the same scores.".into(),
            count => format!(
                "The {count} rarest features keep only their shared weights; they are {:.3}% of those active in the data.",
                100.0 * dropped_share
            ),
        };
        let text = format!("Wrote {} ({description}) in {megabytes:.2} MB. {loss}", path.display());
        let json = json!({
            "file": path.to_string_lossy(),
            "bytes": file.bytes.len(),
            "dropped_features": file.dropped.len(),
            "dropped_share": dropped_share,
        });
        context.terminal.result(&json, &text);
        Ok(())
    }

    /// Fails if `path` is the model itself, or a full one, as in a run folder.
    fn require_no_loss(&self, path: &Path) -> Result<()> {
        let is_source = identity(path) == identity(&Model::file_of(self.name)?);
        if path.exists() && (is_source || !Checkpoint::is_compact_file(path)) {
            let problem = "holds a model that the compact one must not replace";
            return Err(Error::file(self.out, problem).hint(Hint::OtherFolder));
        }
        Ok(())
    }

    /// The file of at most so many `megabytes`, and its dropped features' share of all uses.
    fn within(
        &self,
        megabytes: f64,
        compactor: &Compactor,
        context: &Context,
    ) -> Result<(CompactFile, f64)> {
        if !compactor.has_shared_rows() {
            return Err(Error::invalid(format!(
                "the features of {} share no weights, so none can be dropped; leave out --megabytes",
                self.checkpoint.architecture
            )));
        }
        let features = self.checkpoint.architecture.features.sparse();
        let features = features.expect("a net with a compact form has sparse features");
        let dataset = self.reading.open(&self.size_limit.data)?;
        let uses = feature_uses::count(features, &dataset, &*context.terminal)?;
        info!("finding how many features fit in {megabytes} MB");
        let file =
            compactor.within((megabytes * MEGABYTE) as usize, &uses).map_err(|smallest| {
                let needed = (100.0 * smallest as f64 / MEGABYTE).ceil() / 100.0;
                let name = self.name.display();
                Error::invalid(format!("{name} needs {needed} MB even with only the weights that its features share; raise --megabytes"))
            })?;
        let dropped: u64 = file.dropped.iter().map(|&feature| uses[feature]).sum();
        let share = dropped as f64 / uses.iter().sum::<u64>().max(1) as f64;
        Ok((file, share))
    }
}
