//! Fits a [`ProgressTable`] to games: the squared error of its estimate against the fraction of each
//! game that has been played.

use std::ops::RangeInclusive;
use std::sync::LazyLock;

use rand::seq::SliceRandom;
use serde::Serialize;

use super::{Dataset, GameRecord, Record, sample};
use crate::features::{HALFKP, ProgressTable};
use crate::shogi::{PositionState, known_ply};
use crate::support::statistics::mean;
use crate::support::statistics::sigmoid;
use crate::support::{Error, Hint, ProgressMonitor, Result, Silent, random};

const MAX_POSITIONS: usize = 2_000_000;
/// If this many positions hold no whole game, the rest will not either.
const MAX_POSITIONS_WITHOUT_GAME: usize = 200_000;
const MIN_GAMES: usize = 10;
/// One game in this many is held out.
const HELD_OUT_EVERY: usize = 10;
/// The fit takes about this many steps, within the range of `EPOCHS`.
const STEPS: usize = 3_000_000;
const EPOCHS: RangeInclusive<usize> = 2..=10;
const SHARED_RATE: f32 = 0.04;
const OWN_RATE: f32 = 0.002;

/// A position, and the fraction of its game that came before it.
type Example = (PositionState, f32);

/// A fitted table, and how well it does on games that it has not seen.
#[derive(Serialize)]
pub struct ProgressFit {
    #[serde(skip)]
    pub table: ProgressTable,
    pub games: usize,
    pub positions: usize,
    /// The root of the mean squared error, as a fraction of a game.
    pub error: f64,
    /// The fraction of the positions in each bucket of `progress8`.
    pub bucket_shares: [f64; 8],
}

/// The table of the built-in games, for a net that has no other.
pub fn built_in() -> &'static ProgressTable {
    static TABLE: LazyLock<ProgressTable> = LazyLock::new(|| {
        let games = sample::games().flat_map(whole_games).collect();
        fit_games(games, 0, &Silent).expect("nothing interrupts it").table
    });
    &TABLE
}

/// Fits a table to the first whole games of `dataset`.
pub fn fit(dataset: &Dataset, seed: u64, monitor: &dyn ProgressMonitor) -> Result<ProgressFit> {
    let mut games = Vec::new();
    let mut read = 0;
    let mut skips = dataset.skip_counter();
    monitor.begin("reading games", "positions", 0, MAX_POSITIONS as u64);
    for record in dataset.records(&mut skips, &Silent) {
        let record = record?;
        monitor.check_interrupt()?;
        monitor.advance(record.len() as u64);
        read += record.len();
        games.extend(whole_games(record));
        if read >= if games.is_empty() { MAX_POSITIONS_WITHOUT_GAME } else { MAX_POSITIONS } {
            break;
        }
    }
    if games.len() < MIN_GAMES {
        let problem = format!(
            "has {} whole games, and fitting progress takes at least {MIN_GAMES}; shuffled positions do not tell when their game ended",
            games.len()
        );
        return Err(Error::file(&dataset.sources[0].path, problem).hint(Hint::NameProgress));
    }
    fit_games(games, seed, monitor)
}

/// The examples of each game in `record` that was played to its end.
fn whole_games(record: Record) -> Vec<Vec<Example>> {
    /// A lone position that is clearly won can pass for the end of a game.
    const MIN_MOVES: usize = 10;
    let is_whole = |game: &GameRecord| game.plies.len() >= MIN_MOVES && game.is_whole();
    let examples = |game: GameRecord| {
        let before = known_ply(&game.start).map_or(0, |ply| usize::from(ply.get()) - 1);
        let last = (before + game.plies.len() - 1) as f32;
        (before..).zip(game.states()).map(|(ply, (state, _))| (state, ply as f32 / last)).collect()
    };
    if record.len() < MIN_MOVES {
        return Vec::new();
    }
    record.into_games().into_iter().filter(is_whole).map(examples).collect()
}

fn fit_games(
    games: Vec<Vec<Example>>,
    seed: u64,
    monitor: &dyn ProgressMonitor,
) -> Result<ProgressFit> {
    const EXAMPLES_PER_REPORT: usize = 1 << 14;
    let game_count = games.len();
    let mut training = Vec::new();
    let mut held_out = Vec::new();
    for (index, game) in games.into_iter().enumerate() {
        if index % HELD_OUT_EVERY == 0 { &mut held_out } else { &mut training }.extend(game);
    }

    let epochs = (STEPS / training.len()).clamp(*EPOCHS.start(), *EPOCHS.end());
    let steps = epochs * training.len();
    let mut weights = Weights::zeros();
    let mut step = 0;
    monitor.begin("fitting progress", "positions", 0, steps as u64);
    for epoch in 0..epochs {
        training.shuffle(&mut random::stream(seed, "progress", epoch as u64));
        for examples in training.chunks(EXAMPLES_PER_REPORT) {
            monitor.check_interrupt()?;
            for example in examples {
                weights.learn(example, 1.0 - step as f32 / steps as f32);
                step += 1;
            }
            monitor.advance(examples.len() as u64);
        }
    }

    let table = ProgressTable::new((0..ProgressTable::LENGTH).map(|at| weights.whole(at).into()));
    let table = table.map_err(Error::Failed)?;
    let squared_error =
        |(state, target): &Example| f64::from(weights.estimate(state) - target).powi(2);
    let mut bucket_shares = [0.0; 8];
    for (state, _) in &held_out {
        bucket_shares[table.bucket(state, 8)] += 1.0 / held_out.len() as f64;
    }
    Ok(ProgressFit {
        table,
        games: game_count,
        positions: training.len() + held_out.len(),
        error: mean(held_out.iter().map(squared_error)).unwrap_or_default().sqrt(),
        bucket_shares,
    })
}

/// A weight is its own part plus that of its piece, wherever the king is, so that few games suffice.
struct Weights {
    own: Vec<f32>,
    shared: Vec<f32>,
}

impl Weights {
    fn zeros() -> Self {
        Self {
            own: vec![0.0; ProgressTable::LENGTH],
            shared: vec![0.0; HALFKP.features_per_bucket()],
        }
    }

    fn whole(&self, index: usize) -> f32 {
        self.own[index] + self.shared[HALFKP.piece_of(index).index()]
    }

    fn estimate(&self, state: &PositionState) -> f32 {
        sigmoid(ProgressTable::indices(state).map(|index| self.whole(index)).sum())
    }

    /// Takes one gradient step, at the fraction `rate` of the full rates.
    fn learn(&mut self, (state, target): &Example, rate: f32) {
        let estimate = self.estimate(state);
        let step = rate * 2.0 * (target - estimate) * estimate * (1.0 - estimate);
        for index in ProgressTable::indices(state) {
            self.own[index] += OWN_RATE * step;
            self.shared[HALFKP.piece_of(index).index()] += SHARED_RATE * step;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fitted_table_tells_the_start_of_unseen_games_from_their_end() {
        let mut games: Vec<_> = sample::games().flat_map(whole_games).collect();
        let unseen = games.split_off(games.len() - 50);
        let fit = fit_games(games, 1, &Silent).unwrap();
        // Always guessing the middle would give 0.29.
        assert!(fit.error < 0.2, "{}", fit.error);
        let bucket = |(state, _): &Example| fit.table.bucket(state, 8) as f64;
        // These games begin after some random moves.
        let at_the_start = mean(unseen.iter().map(|game| bucket(&game[0]))).unwrap();
        assert!(at_the_start < 1.0, "{at_the_start}");
        let at_the_end = mean(unseen.iter().map(|game| bucket(game.last().unwrap()))).unwrap();
        assert!(at_the_end > 5.0, "{at_the_end}");
    }
}
