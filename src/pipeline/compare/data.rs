//! A comparison's data: games for a caller who has none, and the positions that are held out.

use std::path::{Path, PathBuf};

use crate::data::loader::{DatasetSplit, ValidationSplit};
use crate::data::{Dataset, Filter, Record, Sample};
use crate::model::DEFAULT_MODEL;
use crate::play::{Limit, Openings, PlayerSpec, Rules};
use crate::selfplay::SelfPlay;
use crate::selfplay::shards::{self, ShardSpec};
use crate::support::{Error, ProgressMonitor, Result};

/// Every candidate holds out this fraction, and so the same games.
pub const VALIDATION_FRACTION: f64 = 0.05;
const VALIDATION_POSITIONS: u64 = 50_000;
const GAMES_FOLDER: &str = "games";
const SELFPLAY_NODES: u64 = 300;

/// The games in a comparison's folder.
pub struct GeneratedGames {
    pub folder: PathBuf,
    /// Whether an earlier comparison left more games than were asked for.
    pub has_surplus: bool,
}

/// Lets the built-in net play itself until the comparison in `out` has `games` games.
pub fn generate_games(
    out: &Path,
    games: u64,
    seed: u64,
    monitor: &dyn ProgressMonitor,
) -> Result<GeneratedGames> {
    let players = [PlayerSpec::open(DEFAULT_MODEL, &[], Limit::Nodes(SELFPLAY_NODES))?];
    let openings = Openings::new(None, None, seed, monitor)?;
    let folder = out.join(GAMES_FOLDER);
    let selfplay =
        SelfPlay { players: &players, openings: &openings, rules: Rules::default(), seed };
    selfplay.generate(&folder, games, ShardSpec::ALL, monitor)?;
    let has_surplus = shards::stored(&folder)?.last().is_some_and(|stored| stored.end > games);
    Ok(GeneratedGames { folder, has_surplus })
}

/// Quiet positions with results, from games that no candidate trains on.
pub fn held_out_samples(dataset: &Dataset, monitor: &dyn ProgressMonitor) -> Result<Vec<Sample>> {
    let rule = ValidationSplit { fraction: VALIDATION_FRACTION };
    let count_positions = |record: &Record| record.len() as u64;
    let split = DatasetSplit::of(dataset, rule, VALIDATION_POSITIONS, &count_positions, monitor)?;
    let quiet = Filter { quiet: true, ..Filter::default() };
    let mut samples: Vec<Sample> =
        split.held_out.into_iter().flat_map(Record::into_samples).collect();
    samples.retain(|sample| sample.outcome.is_some() && quiet.keeps(sample));
    if samples.is_empty() {
        let problem = "has too few finished games to hold some out; give at least a hundred";
        return Err(Error::file(&dataset.sources[0].path, problem));
    }
    Ok(samples)
}
