//! Games and samples: their file formats, and streaming, filtering and shuffling them.

mod contents;
pub mod convert;
mod dataset;
mod filter;
mod format;
pub mod formats;
mod identity;
mod join;
pub mod loader;
mod output;
mod record;
pub mod sample;
mod sorter;
mod source;
pub mod statistics;
mod tally;
mod unit;

pub use contents::Contents;
pub use dataset::{Dataset, ReadOptions};
pub use filter::Filter;
pub use format::Format;
pub use identity::DataIdentity;
pub use output::Output;
pub use record::{GameRecord, Ply, Record, Sample};
pub use tally::{DEFAULT_MAX_SKIPPED, Tally};
pub use unit::ScoreUnit;

#[cfg(test)]
pub mod testing {
    use std::path::{Path, PathBuf};

    use super::*;
    use crate::shogi::testing::random_game;
    use crate::shogi::{Ending, Reason, Score};
    use crate::support::files::Existing;
    use crate::support::{Result, Silent};

    /// Finished games with scores. Every other one has a handicap.
    pub fn games(count: u64) -> Vec<GameRecord> {
        let record = |seed| {
            let game = random_game(seed, 60 + seed as usize % 30);
            let ending =
                game.ending(usize::MAX).unwrap_or(Ending::loss(game.turn(), Reason::Resignation));
            let mut record = GameRecord::of(&game, ending);
            for (index, ply) in record.plies.iter_mut().enumerate() {
                ply.score = Some(Score(100 * seed as i32 + 7 * index as i32 - 300));
            }
            record
        };
        (0..count).map(record).collect()
    }

    pub fn write(path: &Path, games: &[GameRecord]) -> PathBuf {
        let mut output = Output::create(path, None).unwrap();
        for game in games {
            output.write_game(game).unwrap();
        }
        output.commit(Existing::Replace, &Silent).unwrap();
        path.to_owned()
    }

    pub fn read(path: &Path, max_skipped: f64) -> Result<(Vec<Record>, Tally)> {
        let dataset = Dataset::open(
            &[path.to_owned()],
            ReadOptions { max_skipped, has_flags: true, ..ReadOptions::default() },
            &Silent,
        )?;
        let mut tally = dataset.tally();
        let records = dataset.records(&mut tally, &Silent).collect::<Result<_>>()?;
        Ok((records, tally))
    }
}
