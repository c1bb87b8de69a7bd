//! selfplay.toml: the settings that made a set of games. It keeps a later call from adding games
//! that were played under other settings.

use std::path::Path;

use toml::{Table, Value};

use super::SelfPlay;
use crate::play::{PlayerSpec, Rules, Versions};
use crate::shogi::Color;
use crate::support::files::write_atomically;
use crate::support::{Error, Hint, Result, text};

/// The manifest's name in a folder of shards.
pub const FILE_NAME: &str = "selfplay.toml";

const FORMAT_VERSION: i64 = 3;
const FORMAT_VERSION_KEY: &str = "version";
const VERSIONS_KEY: &str = "versions";
const PLAYER_KEYS: [&str; 2] = ["player", "opponent"];
/// The text under a player's own key has zeros for all times, as in version 1.
const CLOCK_KEYS: [&str; 2] = ["player_clock", "opponent_clock"];
const FV_SCALE_KEYS: [&str; 2] = ["player_fv_scale", "opponent_fv_scale"];

/// The settings of the self-play that is about to run.
pub struct Manifest {
    settings: Table,
    uses_builtin: bool,
    uses_search: bool,
}

impl Manifest {
    pub fn of(selfplay: &SelfPlay) -> Self {
        let players = selfplay.players;
        let mut manifest = Self {
            settings: Table::new(),
            uses_builtin: players.iter().any(|player| player.is_builtin),
            uses_search: players.iter().any(PlayerSpec::uses_our_search),
        };
        manifest.set(FORMAT_VERSION_KEY, FORMAT_VERSION);
        for (key, player) in PLAYER_KEYS.into_iter().zip(players) {
            let limit = player.limit.go(Default::default(), Color::BLACK);
            manifest.set(key, format!("{}, {limit}", player.identity));
        }
        let Rules { max_moves, resign_score, random_moves, .. } = selfplay.rules;
        manifest.set("seed", selfplay.seed.to_string());
        manifest.set("openings", selfplay.openings.identity());
        manifest.set("max_moves", max_moves.to_string());
        manifest.set("resign_score", resign_score.map_or("none".into(), |score| score.to_string()));
        manifest.set("random_moves", random_moves.to_string());
        for (key, player) in FV_SCALE_KEYS.into_iter().zip(players) {
            if let Some(scale) = player.fv_scale {
                manifest.set(key, scale);
            }
        }
        for (key, player) in CLOCK_KEYS.into_iter().zip(players) {
            if player.limit.clock().is_some() {
                manifest.set(key, player.limit.identity());
            }
        }
        manifest.set(VERSIONS_KEY, Value::try_from(Versions::current()).expect("it is plain data"));
        manifest
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.settings.insert(key.into(), value.into());
    }

    pub fn write(&self, path: &Path) -> Result<()> {
        write_atomically(path, self.settings.to_string())
    }

    /// Writes the manifest to `path`, unless the games in `out` were made under other settings.
    pub fn check_and_write(&self, path: &Path, out: &Path, has_games: bool) -> Result<()> {
        if !path.exists() {
            if has_games {
                let error = Error::file(out, "holds games of unknown origin");
                return Err(error.hint(Hint::OtherFolder));
            }
            return self.write(path);
        }
        let stored = read(path)?;
        if let Some(key) = self.first_conflict(&stored) {
            let was = stored.get(key).map_or("none".into(), ToString::to_string);
            let problem = format!(
                "was made with another `{key}` ({was}); repeat the first command to continue it"
            );
            return Err(Error::file(out, problem).or_hint(Hint::OtherFolder));
        }
        let versions: Option<Versions> =
            stored.get(VERSIONS_KEY).and_then(|value| value.clone().try_into().ok());
        versions.unwrap_or_default().warn_of_changes(out, self.uses_builtin, self.uses_search);
        if stored == self.settings { Ok(()) } else { self.write(path) }
    }

    /// The first setting that has another value in `stored`, and must not.
    fn first_conflict<'a>(&'a self, stored: &'a Table) -> Option<&'a String> {
        let records_no_fv_scale = format_version(stored) == Some(1);
        let records_no_clock = format_version(stored) < Some(3);
        let may_differ = |key: &str| {
            [FORMAT_VERSION_KEY, VERSIONS_KEY].contains(&key)
                || (records_no_fv_scale && FV_SCALE_KEYS.contains(&key))
                || (records_no_clock && CLOCK_KEYS.contains(&key))
        };
        let mut keys = stored.keys().chain(self.settings.keys());
        keys.find(|&key| stored.get(key) != self.settings.get(key) && !may_differ(key))
    }
}

fn read(path: &Path) -> Result<Table> {
    let stored: Table = text::read_file(path)?.parse().map_err(|cause| Error::file(path, cause))?;
    if format_version(&stored) > Some(FORMAT_VERSION) {
        let error = Error::file(path, "is from a later keiko; upgrade keiko");
        return Err(error.or_hint(Hint::OtherFolder));
    }
    Ok(stored)
}

fn format_version(settings: &Table) -> Option<i64> {
    settings.get(FORMAT_VERSION_KEY).and_then(Value::as_integer)
}
