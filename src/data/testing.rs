//! Games and data files for tests.

use std::path::{Path, PathBuf};

use super::{Dataset, GameRecord, Output, ReadOptions, Record, SkipCounter};
use crate::shogi::testing::random_game;
use crate::shogi::{Ending, Reason, Score};
use crate::support::files::Existing;
use crate::support::{Result, Silent};

/// Finished games with scores. Every other one has a handicap.
pub fn games(count: u64) -> Vec<GameRecord> {
    (0..count).map(scored_game).collect()
}

fn scored_game(seed: u64) -> GameRecord {
    let game = random_game(seed, 60 + seed as usize % 30);
    let ending = game.ending(usize::MAX).unwrap_or(Ending::loss(game.turn(), Reason::Resignation));
    let mut record = GameRecord::of(&game, ending);
    for (index, ply) in record.plies.iter_mut().enumerate() {
        ply.score = Some(Score(100 * seed as i32 + 7 * index as i32 - 300));
    }
    record
}

/// Writes `games` in the format that `path` names, and returns the path.
pub fn write(path: &Path, games: &[GameRecord]) -> PathBuf {
    let mut output = Output::create(path, None).unwrap();
    for game in games {
        output.write_game(game).unwrap();
    }
    output.commit(Existing::Replace).unwrap();
    path.to_owned()
}

/// The records at `path`, and the count of those that were skipped.
pub fn read(path: &Path, max_skipped: f64) -> Result<(Vec<Record>, SkipCounter)> {
    let options = ReadOptions { max_skipped, is_adjustable: true, ..ReadOptions::default() };
    let dataset = Dataset::open(&[path], options)?;
    let mut skips = dataset.skip_counter();
    let records = dataset.records(&mut skips, &Silent).collect::<Result<_>>()?;
    Ok((records, skips))
}
