//! A comparison's measurements and matches, remembered under the content of their models.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::measure::Measures;
use crate::play::{Entrant, Scoreboard, Versions};
use crate::support::files::write_atomically;
use crate::support::{Error, IoContext, Result};

pub const CACHE_FILE: &str = "progress.json";
const VERSION: u32 = 2;

/// What a result is stored under.
pub struct Key {
    pub text: String,
    /// In format version 1, which knew `builtin` by its name, data by its size, and no FV_SCALE.
    pub text_v1: String,
}

impl Key {
    pub fn of(entrant: &Entrant) -> Self {
        let mut text = entrant.identity.clone();
        text.extend(entrant.fv_scale.map(|scale| format!(" at FV_SCALE {scale}")));
        let mut text_v1 = entrant.identity.clone();
        let builtin = Versions::current().builtin;
        if entrant.is_builtin && builtin != Versions::default().builtin {
            text += &format!(" {builtin}");
            text_v1.clone_from(&text);
        }
        Self { text, text_v1 }
    }

    /// This, then `word`, then `other`.
    pub fn join(self, word: &str, other: Self) -> Self {
        Self {
            text: format!("{}{word}{}", self.text, other.text),
            text_v1: format!("{}{word}{}", self.text_v1, other.text_v1),
        }
    }

    pub fn followed_by(self, text: &str) -> Self {
        Self { text: self.text + text, text_v1: self.text_v1 + text }
    }
}

#[derive(Serialize, Deserialize)]
pub struct Cache {
    version: u32,
    #[serde(default)]
    pub versions: Versions,
    pub measures: BTreeMap<String, Measures>,
    pub matches: BTreeMap<String, Scoreboard>,
    #[serde(skip)]
    path: PathBuf,
}

impl Cache {
    pub fn open(folder: &Path) -> Result<Self> {
        let path = folder.join(CACHE_FILE);
        if !path.exists() {
            return Ok(Self {
                version: VERSION,
                versions: Versions::current(),
                measures: BTreeMap::new(),
                matches: BTreeMap::new(),
                path,
            });
        }
        let cache = serde_json::from_slice::<Self>(&std::fs::read(&path).at("read", &path)?).ok();
        match cache.filter(|cache| cache.version <= VERSION) {
            Some(cache) => Ok(Self { version: VERSION, path, ..cache }),
            None => Err(Error::file(
                &path,
                "is damaged or from a later keiko; delete it to measure and play again",
            )),
        }
    }

    pub fn save(&self) -> Result<()> {
        write_atomically(&self.path, serde_json::json!(self).to_string())
    }

    /// The entry of `table` under `key`, which is made and saved if it is missing. One of format
    /// version 1 is trusted once, and moves to its new key.
    pub fn get_or_make<T: Clone>(
        &mut self,
        table: fn(&mut Self) -> &mut BTreeMap<String, T>,
        key: &Key,
        make: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        if let Some(known) = table(self).get(&key.text) {
            return Ok(known.clone());
        }
        let value = table(self).remove(&key.text_v1).map_or_else(make, Ok)?;
        table(self).insert(key.text.clone(), value.clone());
        self.save().map(|()| value)
    }
}
