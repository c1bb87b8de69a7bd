//! A run folder. Writing the state file commits all that was logged before it; whatever came after
//! is dropped on opening and done again.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::manifest::{self, Manifest};
use super::{arena, stages};
use crate::data::DataIdentity;
use crate::data::loader::Cursor;
use crate::model::tensors::{Format, Metadata, field};
use crate::model::{Arrays, MODEL_FILE};
use crate::recipe::Recipe;
use crate::support::files::{Lock, remove_unfinished, require_unused};
use crate::support::{Error, IoContext, Monitor, Result};

const STATE: Format = Format { name: "keiko-state", version: 2 };
pub const STATE_FILE: &str = "state.safetensors";
/// Where a run of trees trains the model beneath them.
pub const BASE_FOLDER: &str = "base";
/// What a self-play run learns from.
pub const OWN_GAMES: &str = "its own games";
pub const METRICS_FILE: &str = "metrics.jsonl";
pub const REPORT_FILE: &str = "report.html";
pub const START_FROM_ITS_MODEL: &str =
    "choose another --out, and pass --init to start from its model";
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
    /// The items in one pass, by which the course's steps were planned. Format version 1 lacks it.
    pub epoch_items: Option<u64>,
    /// The model file is about to be written from this state.
    pub owes_model: bool,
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

impl Progress {
    /// That of the run in `folder`, if it has been saved. No weights are read.
    pub fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(STATE_FILE);
        if !path.exists() {
            return Ok(None);
        }
        field(&STATE.read_metadata(&path)?, "progress")
            .map_err(|problem| Error::file(&path, problem))
    }
}

/// Whether `folder` holds a run on `data`.
pub fn learns_from(folder: &Path, data: &DataIdentity) -> bool {
    let progress =
        [folder, &folder.join(BASE_FOLDER)].into_iter().find_map(|run| Progress::read(run).ok()?);
    progress.is_some_and(|progress| progress.source == data.text || progress.source == data.text_v1)
}

/// Fails unless the run in `folder` began with `recipe`, whatever its budgets were.
pub fn require_recipe(folder: &Path, recipe: &Recipe) -> Result<()> {
    let Some(old) = manifest::stored_recipe(folder)? else {
        return Err(Error::file(
            folder,
            format!("holds a model but no run to continue; {START_FROM_ITS_MODEL}"),
        ));
    };
    if let Some((key, was, is)) = old.difference(recipe) {
        let problem = format!(
            "holds a run of a different recipe: {key} is {was} there and {is} here; choose another --out"
        );
        return Err(Error::file(folder, problem));
    } else if !folder.join(STATE_FILE).exists() {
        return Err(Error::file(
            folder,
            format!("has lost its {STATE_FILE}; {START_FROM_ITS_MODEL}"),
        ));
    }
    Ok(())
}

pub struct Folder {
    pub path: PathBuf,
    metrics: File,
    _lock: Lock,
}

/// A run as it was last saved. `S` is the learner's own state.
pub struct Saved<S> {
    pub arrays: Arrays,
    pub own: S,
}

impl Folder {
    /// Goes back to the last save of the run in `path`, or begins one there. It changes nothing in a
    /// folder that holds other work.
    pub fn open<S: Serialize + DeserializeOwned>(
        path: &Path,
        recipe: &Recipe,
        source: &DataIdentity,
        monitor: &dyn Monitor,
    ) -> Result<(Self, Progress, Option<Saved<S>>)> {
        let _lock = Lock::acquire(path, ".lock", monitor)?;
        let manifest = Manifest::read(path)?;
        let plays_games = source.text == OWN_GAMES;
        let mut progress = Progress { source: source.text.clone(), ..Progress::default() };
        let mut saved = None;
        if !path.join(STATE_FILE).exists() && !stages::begun(path)?.is_empty() {
            return Err(Error::file(
                path,
                "holds a run of a different recipe, which has stages; choose another --out",
            ));
        } else if path.join(STATE_FILE).exists() || path.join(MODEL_FILE).exists() {
            require_recipe(path, recipe)?;
            let (arrays, own, stored) = read_state(&path.join(STATE_FILE))?;
            if ![&source.text, &source.text_v1].contains(&&stored.source) {
                let problem = format!(
                    "holds a run that learns from {}, not from {}; {START_FROM_ITS_MODEL}",
                    stored.source, source.text
                );
                return Err(Error::file(path, problem));
            }
            let versions =
                manifest.as_ref().map(|manifest| manifest.versions.clone()).unwrap_or_default();
            let uses_search = plays_games || recipe.searches_in_training();
            versions.warn_of_changes(
                path,
                plays_games && recipe.plays_builtin(),
                uses_search,
                monitor,
            );
            progress = stored;
            saved = Some(Saved { arrays, own });
        } else {
            if manifest.is_none() {
                require_unused(path, &[METRICS_FILE, REPORT_FILE])?;
            }
            if plays_games {
                require_unused(path, &arena::FIRST_WRITTEN)?;
            }
        }
        remove_unfinished(path)?;
        Manifest::write(path, manifest, recipe, monitor)?;

        let metrics = path.join(METRICS_FILE);
        let metrics = open_log(&metrics, progress.metrics_bytes).at("write", &metrics)?;
        let folder = Self { path: path.to_owned(), metrics, _lock };
        if let Some(saved) = saved.as_ref().filter(|_| progress.source != source.text) {
            // Format version 1 knew data by its size alone, which is trusted this once.
            progress.source = source.text.clone();
            folder.save(&saved.arrays, &saved.own, &progress)?;
        }
        Ok((folder, progress, saved))
    }

    pub fn model(&self) -> PathBuf {
        self.path.join(MODEL_FILE)
    }

    pub fn state(&self) -> PathBuf {
        self.path.join(STATE_FILE)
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

fn read_state<S: DeserializeOwned>(path: &Path) -> Result<(Arrays, S, Progress)> {
    let bytes = fs::read(path).at("read", path)?;
    let state = STATE.read(&bytes).and_then(|(metadata, arrays)| {
        Ok((arrays, field(&metadata, "student")?, field(&metadata, "progress")?))
    });
    state.map_err(|problem| Error::file(path, problem))
}

/// Cuts the log at `path` back to its `committed` bytes, and opens it for more.
fn open_log(path: &Path, committed: u64) -> std::io::Result<File> {
    // Windows refuses to shorten a file that is open only for appending.
    let file = File::options().create(true).write(true).truncate(false).open(path)?;
    file.set_len(committed.min(file.metadata()?.len()))?;
    File::options().append(true).open(path)
}
