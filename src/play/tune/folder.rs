//! tune.json: the settings of a tuning run, and the result of each pair so far.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::Spsa;
use crate::play::Versions;
use crate::support::files::{Lock, remove_unfinished, require_unused, write_atomically};
use crate::support::{Error, Hint, Result, text};

const STATE_FILE: &str = "tune.json";
/// The name of the page with the plots.
pub const PLOT_FILE: &str = "tune.html";
const FORMAT_VERSION: u32 = 1;

/// All that decides the games of a run.
#[derive(Serialize)]
pub struct Settings<'a> {
    #[serde(flatten)]
    pub spsa: &'a Spsa,
    pub player: &'a str,
    pub limit: String,
    pub openings: String,
    pub max_moves: usize,
    pub resign_score: Option<u32>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    settings: Value,
    versions: Versions,
    /// For each pair, a digit for the first player's half points.
    results: String,
}

/// A run's folder, which this process has to itself.
pub struct Folder {
    file: PathBuf,
    settings: Value,
    _lock: Lock,
}

impl Folder {
    /// Also returns the results that the folder holds, and the versions that gave them.
    pub fn open(path: &Path, settings: &Settings) -> Result<(Self, Vec<i8>, Versions)> {
        let folder = Self {
            _lock: Lock::of_folder(path)?,
            file: path.join(STATE_FILE),
            settings: serde_json::json!(settings),
        };
        if !folder.file.exists() {
            require_unused(path, &[PLOT_FILE])?;
            return Ok((folder, Vec::new(), Versions::current()));
        }
        let stored = folder.read()?;
        let mut keys = folder.settings.as_object().into_iter().flatten();
        if let Some((key, _)) = keys.find(|&(key, value)| stored.settings.get(key) != Some(value)) {
            let was = stored.settings.get(key).unwrap_or_default();
            let setting = match (key.as_str(), was.as_u64()) {
                ("pairs", Some(pairs)) => {
                    format!("{} games, which set the size of every step", pairs.saturating_mul(2))
                }
                ("player", _) => "another player, or other options".into(),
                _ => format!("another `{key}` ({})", text::excerpt(&was.to_string())),
            };
            let problem =
                format!("was begun with {setting}; repeat the first command to continue it");
            return Err(Error::file(path, problem).or_hint(Hint::OtherFolder));
        }
        let result = |digit: char| digit.to_digit(5).map(|half_points| half_points as i8 - 2);
        let results: Option<Vec<i8>> = stored.results.chars().map(result).collect();
        let results = results.filter(|results| results.len() as u64 <= settings.spsa.pairs);
        let results =
            results.ok_or_else(|| folder.damaged("its results cannot be those of its pairs"))?;
        remove_unfinished(path)?;
        Ok((folder, results, stored.versions))
    }

    fn read(&self) -> Result<Stored> {
        let json: Value = serde_json::from_str(&text::read_file(&self.file)?)
            .map_err(|cause| self.damaged(cause))?;
        if json.get("version").and_then(Value::as_u64) > Some(FORMAT_VERSION.into()) {
            let error = Error::file(&self.file, "is from a later keiko; upgrade keiko");
            return Err(error.or_hint(Hint::OtherFolder));
        }
        serde_json::from_value(json).map_err(|cause| self.damaged(cause))
    }

    fn damaged(&self, cause: impl std::fmt::Display) -> Error {
        Error::file(&self.file, format!("is damaged: {cause}; restore it"))
            .or_hint(Hint::OtherFolder)
    }

    pub fn save(&self, results: &[i8]) -> Result<()> {
        let stored = Stored {
            version: FORMAT_VERSION,
            settings: self.settings.clone(),
            versions: Versions::current(),
            results: results
                .iter()
                .map(|&result| char::from(b'2'.wrapping_add_signed(result)))
                .collect(),
        };
        write_atomically(
            &self.file,
            serde_json::to_string_pretty(&stored).expect("it is plain data"),
        )
    }
}
