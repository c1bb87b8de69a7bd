//! Trains candidates on the same data, split and budget, measures them, and plays them off.
//!
//! Each measurement and match is cached under the content of its models, so a repeated command
//! does only what is missing, even with candidates added or dropped.

mod cache;
mod candidates;
mod data;
mod entrant;
mod measure;
mod playoff;
mod ratings;
mod runs;

use std::path::{Path, PathBuf};
use std::time::Duration;

use cache::{CACHE_FILE, Cache};
pub use candidates::{Candidate, CandidateSource, expand_candidates, is_engine};
pub use data::generate_games;
pub use entrant::Entrant;
pub use measure::Measures;
use playoff::Playoff;
use runs::CandidateRuns;
use serde::Serialize;
use tracing::{info, warn};

use crate::data::Dataset;
use crate::play::Versions;
use crate::recipe::Recipe;
use crate::support::files::{Lock, require_unused};
use crate::support::{Error, ProgressMonitor, Result};
use crate::train::TrainSummary;
use crate::train::run_dir::REPORT_FILE;

pub const JSON_FILE: &str = "comparison.json";
pub const CSV_FILE: &str = "comparison.csv";

/// How often the candidates are trained, and how they are played off.
#[derive(Clone, Debug)]
pub struct ComparisonConfig {
    /// The seed of the matches, as their cache keys record it.
    pub seed: u64,
    /// How many times each recipe is trained.
    pub seeds: u64,
    /// The games of each pair of candidates, at equal nodes and again at equal time.
    pub games: u64,
    pub nodes: u64,
    pub move_time: Duration,
}

/// One candidate's results.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Row {
    pub name: String,
    /// Why the candidate was left out, if it was.
    pub error: Option<String>,
    #[serde(flatten)]
    pub measures: Option<Measures>,
    /// The speed of training.
    pub positions_per_second: Option<f64>,
    /// The rating at equal nodes, against the mean of the field.
    pub elo_equal_nodes: Option<f64>,
    /// Half the 95% interval of `elo_equal_nodes`.
    pub elo_equal_nodes_error: Option<f64>,
    /// The rating at equal time, against the mean of the field.
    pub elo_equal_time: Option<f64>,
    /// Half the 95% interval of `elo_equal_time`.
    pub elo_equal_time_error: Option<f64>,
    /// The model of each seed.
    pub models: Vec<PathBuf>,
    /// What plays for each seed.
    #[serde(skip)]
    pub entrants: Vec<Entrant>,
    /// The first seed's recipe as TOML, if the candidate was trained here.
    #[serde(skip)]
    pub recipe: Option<String>,
}

/// The results of all candidates.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Comparison {
    /// A row for each candidate, the strongest at equal time first.
    pub rows: Vec<Row>,
    pub verdict: String,
}

/// A comparison to run in the folder `out`.
pub struct ComparisonJob<'a> {
    pub candidates: &'a [Candidate],
    pub dataset: &'a Dataset,
    pub config: &'a ComparisonConfig,
    pub out: &'a Path,
    /// Trains a recipe on `dataset`, in a run folder.
    pub train: &'a dyn Fn(&Recipe, &Path) -> Result<TrainSummary>,
    /// Words the error of a candidate that is left out, so that its hints suit the caller.
    pub explain: &'a dyn Fn(&Error) -> String,
    pub monitor: &'a dyn ProgressMonitor,
}

impl ComparisonJob<'_> {
    /// Runs the comparison. `show` gets the results so far after each candidate.
    pub fn run(&self, show: &dyn Fn(&Comparison) -> Result<()>) -> Result<Comparison> {
        let _lock = Lock::of_folder(self.out)?;
        check_folder(self.out)?;
        let mut cache = self.open_cache()?;
        let rows = self.train_and_measure(&mut cache, show)?;

        let (mut rows, failed): (Vec<Row>, Vec<Row>) =
            rows.into_iter().partition(|row| row.error.is_none());
        let verdict = match &rows[..] {
            [] => {
                return Err(Error::Failed("every candidate failed; the reasons are above".into()));
            }
            [only] => {
                format!("Only {} was measured, so there is nothing to compare it with.", only.name)
            }
            _ => {
                let mut playoff =
                    Playoff { config: self.config, cache: &mut cache, monitor: self.monitor };
                playoff.run(&mut rows)?
            }
        };
        rows.extend(failed);
        Ok(Comparison { rows, verdict })
    }

    /// Opens the folder's cache, with a warning if another version of Keiko filled it.
    fn open_cache(&self) -> Result<Cache> {
        let mut cache = Cache::open(self.out)?;
        let has_builtin = self.candidates.iter().any(Candidate::is_builtin);
        cache.versions.warn_of_changes(self.out, has_builtin, true);
        cache.versions = Versions::current();
        cache.save()?;
        Ok(cache)
    }

    /// An unrated row for each candidate. One that fails does not stop the others.
    fn train_and_measure(
        &self,
        cache: &mut Cache,
        show: &dyn Fn(&Comparison) -> Result<()>,
    ) -> Result<Vec<Row>> {
        let runs = CandidateRuns::new(self)?;
        let mut so_far =
            Comparison { rows: Vec::new(), verdict: "The comparison is still running.".into() };
        for candidate in self.candidates {
            info!("candidate {}", candidate.name);
            let row = match runs.train_and_measure(candidate, cache) {
                Ok(row) => row,
                Err(Error::Interrupted) => return Err(Error::Interrupted),
                Err(error) => {
                    let message = (self.explain)(&error);
                    warn!("{} failed and is left out: {message}", candidate.name);
                    Row { name: candidate.name.clone(), error: Some(message), ..Row::default() }
                }
            };
            so_far.rows.push(row);
            show(&so_far)?;
        }
        Ok(so_far.rows)
    }
}

/// Fails if a comparison in `out` would overwrite anything but an earlier one.
pub fn check_folder(out: &Path) -> Result<()> {
    if out.join(CACHE_FILE).exists() {
        return Ok(());
    }
    require_unused(out, &[REPORT_FILE, JSON_FILE, CSV_FILE])
}
