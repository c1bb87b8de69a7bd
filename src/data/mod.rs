//! Games and samples: their file formats, and streaming, filtering and shuffling them.

pub mod convert;
mod dataset;
mod filter;
mod format;
mod formats;
pub mod loader;
mod output;
mod record;
pub mod sample;
mod sorter;
pub mod statistics;
mod tally;

pub use dataset::{Dataset, ReadOptions};
pub use filter::Filter;
pub use format::Format;
pub use output::Output;
pub use record::{GameRecord, Ply, Record, Sample};
pub use tally::{DEFAULT_MAX_SKIPPED, Tally};

#[cfg(test)]
pub mod testing {
    use std::path::{Path, PathBuf};

    use super::*;
    use crate::shogi::testing::random_game;
    use crate::shogi::{Ending, Reason, Score};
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
        games.iter().for_each(|game| output.write_game(game).unwrap());
        output.commit().unwrap();
        path.to_owned()
    }

    pub fn read(path: &Path, max_skipped: f64) -> Result<(Vec<Record>, Tally)> {
        let dataset =
            Dataset::open(&[path.to_owned()], ReadOptions { format: None, max_skipped }, &Silent)?;
        let mut tally = dataset.tally();
        let records = dataset.records(&mut tally, &Silent).collect::<Result<_>>()?;
        Ok((records, tally))
    }
}
