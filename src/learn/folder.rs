//! A run folder. Writing the state file commits all that was logged before it; whatever came after
//! is dropped on opening and done again.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Recipe;
use crate::data::loader::Cursor;
use crate::model::tensors::{Format, Metadata, field};
use crate::model::{Arrays, MODEL_FILE};
use crate::support::files::{Lock, remove_unfinished, write_atomically};
use crate::support::{Error, IoContext, Result, text};

const STATE: Format = Format { name: "keiko-state", version: 1 };
pub const STATE_FILE: &str = "state.safetensors";
pub const RECIPE_FILE: &str = "recipe.toml";
pub const METRICS_FILE: &str = "metrics.jsonl";
pub const REPORT_FILE: &str = "report.html";
const METRICS_VERSION: u32 = 1;

/// How far a run has come.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Progress {
    /// What the run learns from. A continued run must have the same.
    pub source: String,
    /// Steps of the current course that are behind, and its place in the data.
    pub done: u64,
    pub cursor: Cursor,
    pub trained_positions: u64,
    pub training_seconds: f64,
    /// The validation loss before the current course, and the latest.
    pub starting_loss: Option<f64>,
    pub validation_loss: Option<f64>,
    /// The validation loss of the model file, if that has been measured.
    pub kept_loss: Option<f64>,
    /// Finished generations of self-play, their positions, and the time that they took.
    pub generations: u64,
    pub played_positions: u64,
    pub seconds: f64,
    metrics_bytes: u64,
}

pub struct Folder {
    pub path: PathBuf,
    metrics: File,
    _lock: Lock,
}

impl Folder {
    /// Refuses a folder that holds the work of another recipe.
    pub fn open(path: &Path, recipe: &Recipe) -> Result<Self> {
        let _lock = Lock::acquire(path, ".lock")?;
        let [recipe_file, state, model] =
            [RECIPE_FILE, STATE_FILE, MODEL_FILE].map(|name| path.join(name));
        if state.exists() || model.exists() {
            if !recipe_file.exists() {
                return Err(Error::file(
                    path,
                    "holds a model but no run to continue; choose another --out, and pass --init to start from it",
                ));
            }
            let old = Recipe::parse(&text::read_file(&recipe_file)?)
                .map_err(|problem| Error::file(&recipe_file, problem))?;
            if let Some((key, was, is)) = old.difference(recipe) {
                return Err(Error::file(
                    path,
                    format!(
                        "holds a run of a different recipe: {key} is {was} there and {is} here; choose another --out"
                    ),
                ));
            } else if !state.exists() {
                return Err(Error::file(
                    path,
                    format!(
                        "has lost its {STATE_FILE}; choose another --out, and pass --init to start from its model"
                    ),
                ));
            }
        }
        remove_unfinished(path)?;
        write_atomically(&recipe_file, recipe.to_toml())?;
        let metrics = path.join(METRICS_FILE);
        Ok(Self {
            metrics: File::options()
                .create(true)
                .append(true)
                .open(&metrics)
                .at("write", &metrics)?,
            path: path.to_owned(),
            _lock,
        })
    }

    pub fn model(&self) -> PathBuf {
        self.path.join(MODEL_FILE)
    }

    pub fn state(&self) -> PathBuf {
        self.path.join(STATE_FILE)
    }

    /// Goes back to the last save of the run that learns from `source`. Gives its progress, and the
    /// learner's arrays and own state unless the run is new.
    pub fn rewind<S: DeserializeOwned>(
        &mut self,
        source: String,
    ) -> Result<(Progress, Option<(Arrays, S)>)> {
        let read = |bytes: Vec<u8>| {
            let (metadata, arrays) = STATE.read(&bytes)?;
            Ok((arrays, field(&metadata, "student")?, field::<Progress>(&metadata, "progress")?))
        };
        let path = self.state();
        let state = path
            .exists()
            .then(|| {
                read(fs::read(&path).at("read", &path)?)
                    .map_err(|problem: String| Error::file(&path, problem))
            })
            .transpose()?;
        if let Some((.., saved)) = state.as_ref().filter(|(.., saved)| saved.source != source) {
            let cure = "choose another --out, and pass --init to start from its model";
            return Err(Error::file(
                &self.path,
                format!("holds a run that learns from {}, not from {source}; {cure}", saved.source),
            ));
        }
        let committed = state.as_ref().map_or(0, |(.., progress)| progress.metrics_bytes);
        self.metrics
            .set_len(committed.min(self.metrics_bytes()?))
            .at("write", &self.path.join(METRICS_FILE))?;
        Ok(match state {
            Some((arrays, own, progress)) => (progress, Some((arrays, own))),
            None => (Progress { source, ..Progress::default() }, None),
        })
    }

    fn metrics_bytes(&self) -> Result<u64> {
        Ok(self.metrics.metadata().at("read", &self.path.join(METRICS_FILE))?.len())
    }

    pub fn log(&mut self, event: &str, mut fields: Value) -> Result<()> {
        (fields["version"], fields["event"]) = (METRICS_VERSION.into(), event.into());
        fields["time"] = std::time::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().into();
        self.metrics
            .write_all(format!("{fields}\n").as_bytes())
            .at("write", &self.path.join(METRICS_FILE))
    }

    pub fn save(&self, arrays: &Arrays, own: &impl Serialize, progress: &Progress) -> Result<()> {
        let progress = Progress { metrics_bytes: self.metrics_bytes()?, ..progress.clone() };
        let metadata = Metadata::from([
            ("student".into(), json!(own).to_string()),
            ("progress".into(), json!(progress).to_string()),
        ]);
        STATE.write(&self.state(), metadata, arrays)
    }
}
