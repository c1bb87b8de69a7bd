//! A comparison's measurements and matches, cached under the content of their models.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use super::measure::Measures;
use crate::data::DataIdentity;
use crate::play::{Limit, MatchResults, PlayerSpec, Versions};
use crate::search::Clock;
use crate::support::files::write_atomically;
use crate::support::{Error, IoContext, Result};

pub const CACHE_FILE: &str = "progress.json";
const VERSION: u32 = 2;

/// What a result is stored under.
pub struct CacheKey {
    pub text: String,
    /// The key in format version 1, which knew `builtin` by its name, data by its size, and no
    /// FV_SCALE.
    pub text_v1: String,
}

impl CacheKey {
    /// The part of a key that stands for a player's weights, whatever its limit.
    pub fn of_player(player: &PlayerSpec) -> Self {
        let mut text = player.identity.clone();
        if let Some(scale) = player.fv_scale {
            text += &format!(" at FV_SCALE {scale}");
        }
        let mut text_v1 = player.identity.clone();
        let builtin = Versions::current().builtin;
        if player.is_builtin && builtin != Versions::default().builtin {
            text += &format!(" {builtin}");
            text_v1.clone_from(&text);
        }
        Self { text, text_v1 }
    }

    /// The key of a model's measurements on `data`.
    pub fn of_measures(player: &PlayerSpec, data: &DataIdentity) -> Self {
        let model = Self::of_player(player);
        Self {
            text: format!("{} on {}", model.text, data.text),
            text_v1: format!("{} on {}", model.text_v1, data.text_v1),
        }
    }

    /// The key of a match in which both `players` have the same limit.
    pub fn of_match(players: &[PlayerSpec; 2], games: u64, seed: u64) -> Self {
        let [first, second] = players.each_ref().map(Self::of_player);
        let conditions = format!("{games} games, {}, seed {seed}", limit_text(players[0].limit));
        Self {
            text: format!("{} against {}, {conditions}", first.text, second.text),
            text_v1: format!("{} against {}, {conditions}", first.text_v1, second.text_v1),
        }
    }
}

/// The results that a comparison's folder holds, by their [`CacheKey`].
#[derive(Serialize, Deserialize)]
pub struct Cache {
    version: u32,
    #[serde(default)]
    pub versions: Versions,
    pub measures: BTreeMap<String, Measures>,
    pub matches: BTreeMap<String, MatchResults>,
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

    /// The value under `key` in `entries`, which is made and saved if it is missing. One of format
    /// version 1 is trusted once, and moves to its new key.
    pub fn get_or_make<T: Clone>(
        &mut self,
        entries: fn(&mut Self) -> &mut BTreeMap<String, T>,
        key: &CacheKey,
        make: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        if let Some(known) = entries(self).get(&key.text) {
            return Ok(known.clone());
        }
        let value = entries(self).remove(&key.text_v1).map_or_else(make, Ok)?;
        entries(self).insert(key.text.clone(), value.clone());
        self.save()?;
        Ok(value)
    }
}

/// A limit as keys spell it. The text is stored, and it seeds the match, so it must never change.
fn limit_text(limit: Limit) -> String {
    match limit {
        Limit::Nodes(nodes) => format!("Nodes({nodes})"),
        Limit::Depth(depth) => format!("Depth({depth})"),
        Limit::Clock(Clock { remaining, increment, byoyomi }) => format!(
            "Clock(Clock {{ remaining: {remaining:?}, increment: {increment:?}, byoyomi: {byoyomi:?} }})"
        ),
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn the_key_of_a_match_is_spelled_as_earlier_releases_stored_it() {
        let per_move = |milliseconds| {
            Limit::Clock(Clock { byoyomi: Duration::from_millis(milliseconds), ..Clock::default() })
        };
        for (limit, text) in [
            (Limit::Nodes(1000), "Nodes(1000)"),
            (Limit::Depth(3), "Depth(3)"),
            (per_move(5), "Clock(Clock { remaining: 0ns, increment: 0ns, byoyomi: 5ms })"),
            (per_move(1500), "Clock(Clock { remaining: 0ns, increment: 0ns, byoyomi: 1.5s })"),
        ] {
            let players = ["first", "second"].map(|identity| {
                let mut player = PlayerSpec::open("material", &[], limit).unwrap();
                player.identity = identity.into();
                player
            });
            let key = CacheKey::of_match(&players, 60, 7);
            assert_eq!(key.text, format!("first against second, 60 games, {text}, seed 7"));
            assert_eq!(key.text_v1, key.text);
        }
    }
}
