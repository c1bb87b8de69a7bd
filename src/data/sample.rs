//! A few of Keiko's own games, built in for measurements that need positions and were given none.

use std::io::Cursor;
use std::sync::LazyLock;

use super::{Format, Record, Sample, formats};

const GAMES: &[u8] = include_bytes!("../../datasets/sample.pack");

pub fn games() -> impl Iterator<Item = Record> {
    formats::read(Format::Pack, Box::new(Cursor::new(GAMES)))
        .map(|game| game.expect("the sample is sound"))
}

/// About `count` positions from all phases of the game.
pub fn positions(count: usize) -> Vec<Sample> {
    static ALL: LazyLock<Vec<Sample>> =
        LazyLock::new(|| games().flat_map(Record::into_samples).collect());
    ALL.iter().step_by((ALL.len() / count).max(1)).copied().collect()
}
