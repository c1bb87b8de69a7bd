//! Self-play on disk: pack files named after the games that they hold.
//!
//! The names are the only record of progress, and a file appears whole or not at all. So work can
//! be killed, repeated or spread over machines without losing or doubling a game.

use std::ops::Range;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use crate::support::Result;
use crate::support::files::list_folder;

/// One of `count` equal parts into which the games are split among workers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ShardSpec {
    pub index: u64,
    pub count: u64,
}

impl ShardSpec {
    pub const ALL: Self = Self { index: 0, count: 1 };

    /// The numbers of this part's games, out of `games` in all.
    pub fn of(self, games: u64) -> Range<u64> {
        let edge =
            |index: u64| (u128::from(games) * u128::from(index) / u128::from(self.count)) as u64;
        edge(self.index)..edge(self.index + 1)
    }
}

impl FromStr for ShardSpec {
    type Err = String;

    /// Parses `I/N`. `N/N` is `0/N`, so launchers may count from 0 or from 1.
    fn from_str(text: &str) -> Result<Self, String> {
        let numbers =
            text.split_once('/').map(|(index, count)| (index.parse::<u64>(), count.parse::<u64>()));
        match numbers {
            Some((Ok(index), Ok(count @ 1..))) if index <= count => {
                Ok(Self { index: index % count, count })
            }
            _ => Err("write I/N with I from 0 to N-1, such as 0/4".into()),
        }
    }
}

pub fn path_of(folder: &Path, games: &Range<u64>) -> PathBuf {
    folder.join(format!("games-{:010}-{:010}.pack", games.start, games.end - 1))
}

/// The games of each shard in `folder`, in order.
pub fn stored(folder: &Path) -> Result<Vec<Range<u64>>> {
    Ok(list_folder(folder)?.iter().filter_map(|path| games_of(path)).collect())
}

/// The inverse of [`path_of`]. `None` for a file that is no shard.
fn games_of(path: &Path) -> Option<Range<u64>> {
    let name = path.file_name()?.to_str()?;
    let (first, last) = name.strip_prefix("games-")?.strip_suffix(".pack")?.split_once('-')?;
    let first: u64 = first.parse().ok()?;
    let last: u64 = last.parse().ok()?;
    Some(first..last.checked_add(1)?)
}

/// The number of games in `ranges`.
pub fn count(ranges: &[Range<u64>]) -> u64 {
    ranges.iter().map(|range| range.end - range.start).sum()
}

/// The ranges of `wanted` that no shard holds.
pub fn missing(stored: &[Range<u64>], wanted: Range<u64>) -> Vec<Range<u64>> {
    let mut gaps = Vec::new();
    let mut next = wanted.start;
    for shard in stored {
        gaps.push(next..shard.start.min(wanted.end));
        next = next.max(shard.end);
    }
    gaps.push(next..wanted.end);
    gaps.retain(|gap| !gap.is_empty());
    gaps
}

/// Joins the shards that were cut at an interruption or between two workers, into the shards of
/// `size` games that one unbroken process writes. The order of training depends on the files.
#[cfg(feature = "train")]
pub fn join(folder: &Path, size: u64) -> Result<()> {
    use crate::support::IoContext;
    use crate::support::files::{remove_file, write_atomically};
    let stored = stored(folder)?;
    let groups =
        stored.chunk_by(|one, next| one.end == next.start && !one.end.is_multiple_of(size));
    for parts in groups.filter(|parts| parts.len() > 1) {
        let paths = parts.iter().map(|part| path_of(folder, part));
        let mut bytes = Vec::new();
        for path in paths.clone() {
            bytes.extend(std::fs::read(&path).at("read", &path)?);
        }
        // The parts go first: games that a kill loses are played again, but doubled ones would
        // stay.
        for path in paths {
            remove_file(&path)?;
        }
        let games = parts[0].start..parts[parts.len() - 1].end;
        write_atomically(&path_of(folder, &games), bytes)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gaps_are_what_no_shard_holds() {
        assert_eq!(missing(&[0..10, 20..30, 35..60, 70..80], 5..40), [10..20, 30..35]);
        assert_eq!(missing(&[0..3, 5..7], 2..9), [3..5, 7..9]);
    }

    #[test]
    fn shards_tile_the_games_counted_from_0_or_from_1() {
        let shard = |text: &str| text.parse::<ShardSpec>().map(|shard| shard.of(10));
        assert_eq!(["0/3", "1/3", "2/3", "3/3"].map(shard), [0..3, 3..6, 6..10, 0..3].map(Ok));
        assert!(shard("4/3").is_err() && shard("0/0").is_err());
    }
}
