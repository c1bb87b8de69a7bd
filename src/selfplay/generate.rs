//! Generates games. Game `n` depends on the seed, `n` and the players, and on nothing else.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};
use std::path::Path;
use std::time::Instant;

use serde::Serialize;
use tracing::debug;

use super::manifest::{self, Manifest};
use super::shards::{self, ShardSpec};
use crate::data::formats::pack;
use crate::data::{Dataset, Format, GameRecord, Output, ReadOptions, convert};
use crate::play::{Limit, Openings, PlayedGame, PlayerSpec, Referee, Rules};
use crate::shogi::Reason;
use crate::support::files::{
    Existing, Lock, list_folder, remove_folder, remove_unfinished, with_suffix,
};
use crate::support::{ProgressMonitor, Result, Silent, parallel};

/// An endless, numbered series of games, any part of which can be generated.
pub struct SelfPlay<'a> {
    /// The player, and its opponent if it has one. They take turns at Black.
    pub players: &'a [PlayerSpec],
    pub openings: &'a Openings,
    pub rules: Rules,
    pub seed: u64,
}

/// The work of one call, without what was on disk before.
#[derive(Clone, Debug, Default, Serialize)]
pub struct SelfPlayStats {
    pub new_games: u64,
    pub positions: u64,
    pub nodes: u64,
    pub seconds: f64,
    pub endings: BTreeMap<Reason, u64>,
}

impl SelfPlayStats {
    fn add(&mut self, game: &PlayedGame) {
        self.new_games += 1;
        self.positions += stored_samples(&game.record);
        for spent in game.move_stats {
            self.nodes = self.nodes.saturating_add(spent.nodes);
        }
        *self.endings.entry(game.record.ending.reason).or_default() += 1;
    }
}

impl SelfPlay<'_> {
    /// Plays the `games` that are not in `folder` yet. An interruption saves every finished game.
    pub fn generate_missing(
        &self,
        folder: &Path,
        games: Range<u64>,
        monitor: &dyn ProgressMonitor,
    ) -> Result<SelfPlayStats> {
        let gaps = shards::missing(&shards::stored(folder)?, games.clone());
        let total = games.end - games.start;
        let missing = shards::count(&gaps);
        monitor.begin("self-play", "games", total - missing, total);
        let referees = parallel::workers(missing, || Referee::new(self.players, self.rules))?;
        let play = |referee: &mut Referee, index: u64| {
            let game = referee.play_nth(index, self.openings.get(index), self.seed, monitor)?;
            Ok((index, game))
        };
        let mut stats = SelfPlayStats::default();
        let mut writer = ShardWriter::new(folder, self.games_per_shard());
        let indices = gaps.into_iter().flatten().map(Ok);
        let start = Instant::now();
        let outcome = parallel::in_order(referees, indices, play, |(index, game)| {
            stats.add(&game);
            writer.push(index, game.record)?;
            monitor.advance(1);
            Ok(ControlFlow::Continue(()))
        });
        stats.seconds = start.elapsed().as_secs_f64();
        // The finished games are saved however the others ended.
        writer.flush()?;
        outcome?;
        Ok(stats)
    }

    /// The number of games in a full shard: about half a minute of one core, which is all that a
    /// kill can cost.
    pub fn games_per_shard(&self) -> u64 {
        match self.players[0].limit {
            Limit::Nodes(nodes) => (250_000 / nodes.max(1)).clamp(4, 500),
            _ => 10,
        }
    }

    /// Fills `out` with one `shard` of `games`, and refuses an `out` that other settings made. A
    /// name with a data extension becomes one file at the end; any other is a folder of shards.
    pub fn generate(
        &self,
        out: &Path,
        games: u64,
        shard: ShardSpec,
        monitor: &dyn ProgressMonitor,
    ) -> Result<SelfPlayStats> {
        if Format::of(out).is_none() || out.is_dir() {
            self.generate_folder(out, games, shard, monitor)
        } else {
            self.generate_file(out, shard.of(games), monitor)
        }
    }

    /// Lets [`generate`](Self::generate) add to `folder` under these settings, whoever began it.
    pub fn write_manifest(&self, folder: &Path) -> Result<()> {
        Manifest::of(self).write(&folder.join(manifest::FILE_NAME))
    }

    fn generate_folder(
        &self,
        out: &Path,
        games: u64,
        shard: ShardSpec,
        monitor: &dyn ProgressMonitor,
    ) -> Result<SelfPlayStats> {
        let _lock = Lock::acquire(out, &format!(".lock-{}-of-{}", shard.index, shard.count))?;
        let has_games = !shards::stored(out)?.is_empty();
        Manifest::of(self).check_and_write(&out.join(manifest::FILE_NAME), out, has_games)?;
        if shard == ShardSpec::ALL {
            remove_unfinished(out)?;
        }
        self.generate_missing(out, shard.of(games), monitor)
    }

    fn generate_file(
        &self,
        out: &Path,
        games: Range<u64>,
        monitor: &dyn ProgressMonitor,
    ) -> Result<SelfPlayStats> {
        // An `out` that cannot be written is refused before any game is played.
        drop(Output::create(out, None)?);
        let mut manifest = Manifest::of(self);
        manifest.set("games", format!("{}..{}", games.start, games.end));
        manifest.check_and_write(&with_suffix(out, ".toml"), out, out.exists())?;

        // Hidden, so that reading the folder around it never finds a game twice.
        let name = out.file_name().unwrap_or_default();
        let parts = out.with_file_name(format!(".{}.parts", name.display()));
        let lock = Lock::of_folder(&parts)?;
        let mut stats = SelfPlayStats::default();
        if !out.exists() {
            stats = self.generate_missing(&parts, games, monitor)?;
            merge_shards(&parts, out)?;
        }
        drop(lock);
        remove_folder(&parts)?;
        Ok(stats)
    }
}

/// Writes the games of all shards in `folder` to the one file `out`.
fn merge_shards(folder: &Path, out: &Path) -> Result<()> {
    let mut files = list_folder(folder)?;
    files.retain(|path| Format::of(path).is_some());
    let dataset =
        Dataset::open(&files, ReadOptions { max_skipped: 1.0, ..ReadOptions::default() })?;
    convert::convert(&dataset, out, &convert::Options::default(), Vec::new(), &Silent)?;
    Ok(())
}

/// The number of positions of `game` that training will find in its shard.
fn stored_samples(game: &GameRecord) -> u64 {
    let encoded = pack::encode(game).filter(|_| game.is_labelled());
    encoded.map_or(0, |encoded| encoded.positions as u64)
}

/// Collects consecutive games, and saves them as shards.
struct ShardWriter<'a> {
    folder: &'a Path,
    games_per_shard: u64,
    /// The numbers of the games in `records`.
    games: Range<u64>,
    records: Vec<GameRecord>,
}

impl<'a> ShardWriter<'a> {
    fn new(folder: &'a Path, games_per_shard: u64) -> Self {
        Self { folder, games_per_shard, games: 0..0, records: Vec::new() }
    }

    /// Adds game number `index`. A shard ends at a gap, and at each multiple of `games_per_shard`.
    fn push(&mut self, index: u64, record: GameRecord) -> Result<()> {
        if index != self.games.end {
            self.flush()?;
            self.games = index..index;
        }
        self.games.end += 1;
        self.records.push(record);
        if self.games.end.is_multiple_of(self.games_per_shard) {
            self.flush()?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        if self.records.is_empty() {
            return Ok(());
        }
        let path = shards::path_of(self.folder, &self.games);
        let mut output = Output::create(&path, None)?;
        for game in &self.records {
            output.write_game(game)?;
        }
        output.commit(Existing::Replace)?;
        debug!("saved {} games in {}", self.records.len(), path.display());
        self.games.start = self.games.end;
        self.records.clear();
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::testing::read;

    fn generate(out: &Path, seed: u64, threads: usize, shard: &str) -> Result<SelfPlayStats> {
        let players = [PlayerSpec::open("material", &[], Limit::Nodes(200)).unwrap()];
        let openings = Openings::random(seed);
        let selfplay =
            SelfPlay { players: &players, openings: &openings, rules: Rules::default(), seed };
        let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build().unwrap();
        pool.install(|| selfplay.generate(out, 12, shard.parse().unwrap(), &Silent))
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
            let error = generate(&out, 2, 2, "0/1").unwrap_err();
            assert!(error.to_string().contains("was made with another"));
        }
    }
}
