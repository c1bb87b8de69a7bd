//! Generates games. Game `n` depends on the seed, `n` and the players, and on nothing else.

use std::collections::BTreeMap;
use std::fs;
use std::ops::{ControlFlow, Range};
use std::path::Path;
use std::time::Instant;

use serde::Serialize;

use super::referee::Referee;
use super::shards::{self, Share};
use super::{Entrant, Limit, Openings, Rules, Versions};
use crate::data::{Dataset, Format, GameRecord, Output, ReadOptions, convert};
use crate::shogi::{Color, Reason};
use crate::support::files::{
    Existing, Lock, list_folder, remove_unfinished, with_suffix, write_atomically,
};
use crate::support::{Error, IoContext, Monitor, Result, Silent, parallel, random, text};

const SETTINGS_FILE: &str = "selfplay.toml";
const SETTINGS_VERSION: i64 = 2;

const FV_SCALE_KEYS: [&str; 2] = ["player_fv_scale", "opponent_fv_scale"];
const VERSIONS_KEY: &str = "versions";

pub struct SelfPlay<'a> {
    /// The player, and its opponent if it has one. They take turns at Black.
    pub entrants: &'a [Entrant],
    pub openings: &'a Openings,
    pub rules: Rules,
    pub seed: u64,
}

/// The work of one call, without what was on disk before.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Harvest {
    pub new_games: u64,
    pub positions: u64,
    pub nodes: u64,
    pub seconds: f64,
    pub endings: BTreeMap<Reason, u64>,
}

impl SelfPlay<'_> {
    /// Plays those of `games` that `folder` lacks. An interruption saves every finished game.
    pub fn fill(&self, folder: &Path, games: Range<u64>, monitor: &dyn Monitor) -> Result<Harvest> {
        let gaps = shards::missing(&shards::stored(folder)?, games.clone());
        let (total, missing) =
            (games.end - games.start, gaps.iter().map(|gap| gap.end - gap.start).sum());
        monitor.begin("self-play", "games", total - missing, total);
        let referees = parallel::workers(missing, || Referee::new(self.entrants, self.rules))?;
        let play = |referee: &mut Referee, index: u64| {
            let first = if index.is_multiple_of(2) { Color::BLACK } else { Color::WHITE };
            Ok((
                index,
                referee.play(
                    self.openings.get(index),
                    first,
                    random::derive(self.seed, "game", index),
                    monitor,
                )?,
            ))
        };
        let (mut harvest, start) = (Harvest::default(), Instant::now());
        let mut shard = Shard::default();
        let outcome = parallel::in_order(
            referees,
            gaps.into_iter().flatten().map(Ok),
            play,
            |(index, played)| {
                if index != shard.games.end {
                    shard.save(folder)?;
                    shard.games = index..index;
                }
                harvest.new_games += 1;
                harvest.positions += stored_samples(&played.record);
                harvest.nodes = played
                    .efforts
                    .iter()
                    .fold(harvest.nodes, |sum, effort| sum.saturating_add(effort.nodes));
                *harvest.endings.entry(played.record.ending.reason).or_default() += 1;
                shard.games.end += 1;
                shard.records.push(played.record);
                if shard.games.end.is_multiple_of(self.games_per_shard()) {
                    shard.save(folder)?;
                }
                monitor.advance(1);
                Ok(ControlFlow::Continue(()))
            },
        );
        harvest.seconds = start.elapsed().as_secs_f64();
        shard.save(folder).and(outcome).map(|()| harvest)
    }

    /// About half a minute of one core, which is the most that a kill can cost.
    pub fn games_per_shard(&self) -> u64 {
        match self.entrants[0].limit {
            Limit::Nodes(nodes) => (250_000 / nodes.max(1)).clamp(4, 500),
            _ => 10,
        }
    }

    /// Fills `out` with its share of `games`, and refuses an `out` that other settings made. A name
    /// with a data extension becomes one file at the end; any other is a folder of shards.
    pub fn generate(
        &self,
        out: &Path,
        games: u64,
        share: Share,
        monitor: &dyn Monitor,
    ) -> Result<Harvest> {
        let (range, mut settings) = (share.of(games), self.settings());
        if Format::of(out).is_none() || out.is_dir() {
            let _lock =
                Lock::acquire(out, &format!(".lock-{}-of-{}", share.index, share.count), monitor)?;
            self.claim(
                out,
                &out.join(SETTINGS_FILE),
                &settings,
                !shards::stored(out)?.is_empty(),
                monitor,
            )?;
            if share == Share::ALL {
                remove_unfinished(out)?;
            }
            return self.fill(out, range, monitor);
        }
        drop(Output::create(out, None)?);
        settings.insert("games".into(), format!("{range:?}").into());
        self.claim(out, &with_suffix(out, ".toml"), &settings, out.exists(), monitor)?;
        // Hidden, so that reading the folder around it never finds a game twice.
        let parts =
            out.with_file_name(format!(".{}.parts", out.file_name().unwrap_or_default().display()));
        let lock = Lock::acquire(&parts, ".lock", monitor)?;
        let mut harvest = Harvest::default();
        if !out.exists() {
            harvest = self.fill(&parts, range, monitor)?;
            let files: Vec<_> = list_folder(&parts)?
                .into_iter()
                .filter(|path| Format::of(path).is_some())
                .collect();
            let dataset = Dataset::open(
                &files,
                ReadOptions { max_skipped: 1.0, ..ReadOptions::default() },
                &Silent,
            )?;
            convert::convert(&dataset, out, &convert::Options::default(), Vec::new(), &Silent)?;
        }
        drop(lock);
        fs::remove_dir_all(&parts).at("remove", &parts).map(|()| harvest)
    }

    /// Lets [`generate`](Self::generate) add to `folder` under these settings, whoever began it.
    pub fn adopt(&self, folder: &Path) -> Result<()> {
        write_atomically(&folder.join(SETTINGS_FILE), self.settings().to_string())
    }

    fn settings(&self) -> toml::Table {
        let Rules { max_moves, resign_score, random_moves, .. } = self.rules;
        let mut settings =
            toml::Table::from_iter([("version".to_owned(), SETTINGS_VERSION.into())]);
        let limit = |entrant: &Entrant| entrant.limit.go(Default::default(), Color::BLACK);
        let players =
            self.entrants.iter().map(|entrant| format!("{}, {}", entrant.identity, limit(entrant)));
        let texts = ["player", "opponent"].into_iter().zip(players).chain([
            ("seed", self.seed.to_string()),
            ("openings", self.openings.identity()),
            ("max_moves", max_moves.to_string()),
            ("resign_score", resign_score.map_or("none".into(), |score| score.to_string())),
            ("random_moves", random_moves.to_string()),
        ]);
        settings.extend(texts.map(|(key, text)| (key.to_owned(), text.into())));
        for (key, entrant) in FV_SCALE_KEYS.into_iter().zip(self.entrants) {
            settings.extend(entrant.fv_scale.map(|scale| (key.to_owned(), scale.into())));
        }
        settings.insert(
            VERSIONS_KEY.into(),
            toml::Value::try_from(Versions::current()).expect("it is plain"),
        );
        settings
    }

    /// Records `settings` at `path`, after checking them against what is recorded there.
    fn claim(
        &self,
        out: &Path,
        path: &Path,
        settings: &toml::Table,
        has_games: bool,
        monitor: &dyn Monitor,
    ) -> Result<()> {
        if !has_games && !path.exists() {
            return write_atomically(path, settings.to_string());
        } else if !path.exists() {
            return Err(Error::file(out, "holds games of unknown origin; choose another --out"));
        }
        let old: toml::Table =
            text::read_file(path)?.parse().map_err(|cause| Error::file(path, cause))?;
        let version = old.get("version").and_then(toml::Value::as_integer);
        if version > Some(SETTINGS_VERSION) {
            return Err(Error::file(
                path,
                "is from a later keiko; upgrade keiko, or choose another --out",
            ));
        }
        let may_differ = |key: &str| {
            ["version", VERSIONS_KEY].contains(&key)
                || (version == Some(1) && FV_SCALE_KEYS.contains(&key))
        };
        let mut keys = old.keys().chain(settings.keys());
        if let Some(key) = keys.find(|&key| old.get(key) != settings.get(key) && !may_differ(key)) {
            let was = old.get(key).map_or("none".into(), ToString::to_string);
            let cure = "repeat the first command to continue it, or choose another --out";
            return Err(Error::file(out, format!("was made with another `{key}` ({was}); {cure}")));
        }
        let begun_with: Versions = old
            .get(VERSIONS_KEY)
            .and_then(|value| value.clone().try_into().ok())
            .unwrap_or_default();
        let any = |test: fn(&Entrant) -> bool| self.entrants.iter().any(test);
        begun_with.warn_of_changes(
            out,
            any(|entrant| entrant.is_builtin),
            any(Entrant::uses_our_search),
            monitor,
        );
        if old == *settings { Ok(()) } else { write_atomically(path, settings.to_string()) }
    }
}

/// The positions of `game` that training will find in its shard.
fn stored_samples(game: &GameRecord) -> u64 {
    let samples = || game.plies.iter().filter(|ply| ply.is_sample && game.is_labelled());
    match samples().filter(|ply| ply.score.is_some()).count() {
        0 => samples().count() as u64,
        scored => scored as u64,
    }
}

#[derive(Default)]
struct Shard {
    games: Range<u64>,
    records: Vec<GameRecord>,
}

impl Shard {
    fn save(&mut self, folder: &Path) -> Result<()> {
        if self.records.is_empty() {
            return Ok(());
        }
        let mut output = Output::create(&shards::path_of(folder, &self.games), None)?;
        for game in &self.records {
            output.write_game(game)?;
        }
        output.commit(Existing::Replace, &Silent)?;
        *self = Self { games: self.games.end..self.games.end, records: Vec::new() };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::testing::read;

    fn generate(out: &Path, seed: u64, threads: usize, share: &str) -> Result<Harvest> {
        let entrants = [Entrant::open("material", &[], Limit::Nodes(200)).unwrap()];
        let openings = Openings::new(None, None, seed, &Silent).unwrap();
        let selfplay =
            SelfPlay { entrants: &entrants, openings: &openings, rules: Rules::default(), seed };
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| selfplay.generate(out, 12, share.parse().unwrap(), &Silent))
    }

    #[test]
    fn the_games_depend_on_the_seed_and_not_on_threads_or_shards() {
        let folder = tempfile::tempdir().unwrap();
        let [one, two, shared, other] =
            ["one", "two.pack", "shared", "other"].map(|name| folder.path().join(name));
        generate(&one, 1, 1, "0/1").unwrap();
        generate(&two, 1, 2, "0/1").unwrap();
        generate(&other, 2, 2, "0/1").unwrap();
        assert_eq!(generate(&shared, 1, 2, "1/3").unwrap().new_games, 4);
        assert_eq!(generate(&shared, 1, 3, "0/1").unwrap().new_games, 8);
        let [one, two, shared, other] =
            [one, two, shared, other].map(|path| read(&path, 0.0).unwrap().0);
        assert!(one.len() == 12 && one == two && one == shared && one != other);
    }

    #[test]
    fn finished_work_is_kept_and_other_settings_are_refused() {
        let folder = tempfile::tempdir().unwrap();
        for out in ["games", "games.psv"].map(|name| folder.path().join(name)) {
            generate(&out, 1, 2, "0/1").unwrap();
            assert_eq!(generate(&out, 1, 2, "0/1").unwrap().new_games, 0);
            assert!(
                generate(&out, 2, 2, "0/1")
                    .unwrap_err()
                    .to_string()
                    .contains("was made with another")
            );
        }
    }
}
