//! A few of Keiko's own games, built in for measurements that need positions and were given none.
//! The built-in progress table is fitted to them, so other games would change the stacks of new SFNNs.

use std::io::Cursor;
use std::sync::LazyLock;

use super::formats::{Purpose, pack};
use super::{Record, Sample};
use crate::shogi::PositionState;

const GAMES: &[u8] = include_bytes!("../../datasets/sample.pack");

pub fn games() -> impl Iterator<Item = Record> {
    let games = pack::FORMAT.parse(Box::new(Cursor::new(GAMES)), Purpose::Games);
    games.map(|game| game.expect("the built-in games are valid"))
}

/// About `count` positions from all phases of the game.
pub fn positions(count: usize) -> Vec<Sample> {
    static ALL: LazyLock<Vec<Sample>> =
        LazyLock::new(|| games().flat_map(Record::into_samples).collect());
    ALL.iter().step_by((ALL.len() / count).max(1)).copied().collect()
}

/// The positions over which a model's piece values are averaged.
pub fn usual_states() -> Vec<PositionState> {
    positions(1000).iter().map(|sample| sample.state).collect()
}
