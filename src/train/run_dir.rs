//! A run folder. Writing the state file commits all that was logged before it; whatever came after
//! is dropped on opening and done again.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tracing::warn;

use super::metrics::{Metric, MetricLine};
use crate::data::DataIdentity;
use crate::data::loader::{Cursor, DatasetSplit};
use crate::model::tensors::{Metadata, TensorFormat, field};
use crate::model::{Arrays, MODEL_FILE};
use crate::support::files::{Existing, Lock, remove_unfinished};
use crate::support::statistics::per_second;
use crate::support::{Error, Hint, IoContext, Result};

pub const STATE_FILE: &str = "state.safetensors";
pub const METRICS_FILE: &str = "metrics.jsonl";
pub const REPORT_FILE: &str = "report.html";
pub const STEPS_FOLDER: &str = "steps";

const STATE: TensorFormat = TensorFormat { name: "keiko-state", version: 2 };
/// The state file's keys for the learner's own metadata, and for the run's progress.
const META_KEY: &str = "student";
const PROGRESS_KEY: &str = "progress";

/// How far a run has come.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct RunProgress {
    /// What the run learns from. A continued run must have the same.
    pub source: String,
    /// The finished steps of the current schedule. For a learner that works in rounds, each round is one.
    pub done: u64,
    /// The place in the data after those steps.
    pub cursor: Cursor,
    /// The items in one pass, by which the schedule's steps were planned. Format version 1 lacks it.
    epoch_items: Option<u64>,
    /// Whether the model file is about to be written from this state.
    pub owes_model: bool,
    pub trained_positions: u64,
    pub training_seconds: f64,
    /// The validation loss before the current schedule.
    pub starting_loss: Option<f64>,
    /// The latest validation loss.
    pub validation_loss: Option<f64>,
    /// The validation loss of the model file, if that has been measured.
    pub kept_loss: Option<f64>,
    /// The step at which it was.
    pub kept_step: Option<u64>,
    /// The data that the losses were measured on, if the user has named some.
    validation_data: Option<String>,
    /// The finished generations of self-play.
    pub generations: u64,
    /// The positions that those generations played.
    pub played_positions: u64,
    /// The time that those generations took in all.
    pub seconds: f64,
    /// The time that the last of them took.
    pub last_seconds: f64,
    /// The net that the tests play, once the test opponent has become too weak.
    pub anchor: Option<Anchor>,
    /// How much of the metrics file this state commits.
    metrics_bytes: u64,
}

/// An earlier net of a run, through which later ones are rated.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Anchor {
    /// Its path from the run folder, with forward slashes.
    pub file: String,
    /// Its lead over the test opponent, and half the 95% interval of that.
    pub elo: f64,
    pub elo_error: f64,
}

impl RunProgress {
    /// The generation whose network the state holds. Each takes on its shape as it begins to train.
    pub fn trained_generation(&self) -> u64 {
        (self.generations + u64::from(self.done > 0)).max(1)
    }

    /// The progress of the run in `folder`, if it has been saved. No weights are read.
    pub fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(STATE_FILE);
        if !path.exists() {
            return Ok(None);
        }
        field(&STATE.read_metadata(&path)?, PROGRESS_KEY)
            .map_err(|problem| Error::file(&path, problem))
    }

    /// Whether the run learns from `data`.
    pub fn learns_from(&self, data: &DataIdentity) -> bool {
        self.source == data.text || self.source == data.text_v1
    }

    /// Notes the `data` to validate on. A loss that was measured on other data says nothing of it.
    pub(super) fn validate_on(&mut self, data: Option<&DataIdentity>) {
        let text = data.map(|data| data.text.clone());
        if self.validation_data.is_some() && self.validation_data != text {
            warn!("the validation data has changed, so the next validation replaces the model");
            self.kept_loss = None;
        }
        self.validation_data = text;
    }

    /// The items in one pass over `split`. A schedule that has begun keeps the number that it began with.
    pub(super) fn plan_epoch(&mut self, split: &DatasetSplit) -> u64 {
        let items = match self.done {
            0 => split.training,
            _ => self.epoch_items.unwrap_or(split.training_v1),
        };
        *self.epoch_items.insert(items)
    }

    /// Counts `positions` that were trained on in `time`, and returns how many that is in a second.
    pub fn add_training(&mut self, positions: u64, time: Duration) -> f64 {
        self.trained_positions += positions;
        self.training_seconds += time.as_secs_f64();
        per_second(positions, time.as_secs_f64()).round()
    }

    /// Takes over what the steps of `ahead` have changed.
    pub(super) fn follow(&mut self, ahead: Self) {
        self.done = ahead.done;
        self.cursor = ahead.cursor;
        self.trained_positions = ahead.trained_positions;
        self.training_seconds = ahead.training_seconds;
    }

    /// The speed of all training so far.
    pub fn positions_per_second(&self) -> f64 {
        per_second(self.trained_positions, self.training_seconds).round()
    }
}

/// A run as it was last saved. `M` is the learner's own metadata.
pub struct SavedState<M> {
    pub arrays: Arrays,
    pub meta: M,
}

/// A folder that this process has to itself, and has not changed yet.
pub struct LockedDir {
    pub path: PathBuf,
    lock: Lock,
}

impl LockedDir {
    /// Creates the folder if need be.
    pub fn acquire(path: &Path) -> Result<Self> {
        Ok(Self { path: path.to_owned(), lock: Lock::of_folder(path)? })
    }

    /// Reads the last save, if there is one. It fails if that run did not learn from `source`.
    pub fn read_state<M: DeserializeOwned>(
        &self,
        source: &DataIdentity,
    ) -> Result<(RunProgress, Option<SavedState<M>>)> {
        let path = self.path.join(STATE_FILE);
        if !path.exists() {
            return Ok((
                RunProgress { source: source.text.clone(), ..RunProgress::default() },
                None,
            ));
        }
        let bytes = fs::read(&path).at("read", &path)?;
        let blame_file = |problem| Error::file(&path, problem);
        let (metadata, arrays) = STATE.read(&bytes).map_err(blame_file)?;
        let meta = field(&metadata, META_KEY).map_err(blame_file)?;
        let progress: RunProgress = field(&metadata, PROGRESS_KEY).map_err(blame_file)?;
        if !progress.learns_from(source) {
            let problem = format!(
                "holds a run that learns from {}, not from {}",
                progress.source, source.text
            );
            return Err(Error::file(&self.path, problem).hint(Hint::OtherFolderFromItsModel));
        }
        Ok((progress, Some(SavedState { arrays, meta })))
    }

    /// Drops whatever was written after `progress` was saved, and opens the folder for more. The
    /// caller has checked that it holds no other work.
    pub fn resume(self, progress: &RunProgress) -> Result<RunDir> {
        remove_unfinished(&self.path)?;
        let metrics = self.path.join(METRICS_FILE);
        let metrics = open_log(&metrics, progress.metrics_bytes).at("write", &metrics)?;
        Ok(RunDir { path: self.path, metrics, _lock: self.lock })
    }
}

/// Cuts the log at `path` back to its `committed` bytes, and opens it for more.
fn open_log(path: &Path, committed: u64) -> io::Result<File> {
    // Windows refuses to shorten a file that is open only for appending.
    let file = File::options().create(true).write(true).truncate(false).open(path)?;
    file.set_len(committed.min(file.metadata()?.len()))?;
    File::options().append(true).open(path)
}

/// An open run folder.
pub struct RunDir {
    pub path: PathBuf,
    metrics: File,
    _lock: Lock,
}

impl RunDir {
    pub fn model_path(&self) -> PathBuf {
        self.path.join(MODEL_FILE)
    }

    pub fn has_state(&self) -> bool {
        has_state(&self.path)
    }

    /// Appends a line to the metrics file.
    pub fn log(&self, metric: Metric) -> Result<()> {
        let line = format!("{}\n", json!(MetricLine::now(metric)));
        (&self.metrics).write_all(line.as_bytes()).at("write", &self.path.join(METRICS_FILE))
    }

    /// Writes the state file.
    pub fn save(
        &self,
        arrays: &Arrays,
        meta: &impl Serialize,
        progress: &RunProgress,
    ) -> Result<()> {
        let metrics_bytes =
            self.metrics.metadata().at("read", &self.path.join(METRICS_FILE))?.len();
        let progress = RunProgress { metrics_bytes, ..progress.clone() };
        let metadata = Metadata::from([
            (META_KEY.into(), json!(meta).to_string()),
            (PROGRESS_KEY.into(), json!(progress).to_string()),
        ]);
        STATE.write(&self.path.join(STATE_FILE), metadata, arrays, Existing::Replace)
    }

    /// The error for a state file whose arrays are not those of the model in training.
    pub fn mismatch(&self) -> Error {
        Error::file(&self.path.join(STATE_FILE), "does not fit the model that is to be trained")
            .hint(Hint::OtherFolder)
    }
}

pub fn has_state(folder: &Path) -> bool {
    folder.join(STATE_FILE).exists()
}
