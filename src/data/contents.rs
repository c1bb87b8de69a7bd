//! Counts what data lacks, so that a setting which needs it can say that it has no effect.

use std::ops::AddAssign;

use super::Record;
use crate::shogi::known_ply;

/// How many positions some data has, and how many of them lack each kind of information.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    pub positions: u64,
    pub without_ply: u64,
    pub without_score: u64,
    /// Positions without the move that was played.
    pub without_move: u64,
    /// Positions with no neighbour from their game, as in shuffled files.
    pub alone: u64,
    /// Positions in games with gaps, or that stop before their end, as in filtered files.
    pub in_excerpts: u64,
}

impl Contents {
    pub fn of(record: &Record) -> Self {
        let positions = record.len() as u64;
        let all_if = |condition: bool| if condition { positions } else { 0 };
        let common = Self {
            positions,
            without_score: all_if(!record.has_scores()),
            alone: all_if(positions == 1),
            ..Self::default()
        };
        match record {
            Record::Game(game) => Self {
                without_ply: all_if(known_ply(&game.start).is_none()),
                in_excerpts: all_if(game.is_excerpt()),
                ..common
            },
            Record::Positions(samples) => {
                let has_gaps = samples.array_windows().any(|[before, next]| !next.follows(before));
                let without_move = samples.iter().filter(|sample| !sample.mv.is_normal()).count();
                Self {
                    // Some generators count from 0, so one unknown ply says little.
                    without_ply: all_if(samples.iter().all(|sample| sample.ply().is_none())),
                    without_move: without_move as u64,
                    in_excerpts: all_if(has_gaps || positions == 1),
                    ..common
                }
            }
        }
    }

    /// `count` in words, as in "38% of the positions". `None` if it is too few to mention.
    pub fn describe_fraction(&self, count: u64) -> Option<String> {
        /// Any large collection has a few odd games.
        const MIN_PERCENT: u64 = 5;
        match 100 * count / self.positions.max(1) {
            ..MIN_PERCENT => None,
            100 => Some("the positions".into()),
            percent => Some(format!("{percent}% of the positions")),
        }
    }
}

impl AddAssign for Contents {
    fn add_assign(&mut self, more: Self) {
        self.positions += more.positions;
        self.without_ply += more.without_ply;
        self.without_score += more.without_score;
        self.without_move += more.without_move;
        self.alone += more.alone;
        self.in_excerpts += more.in_excerpts;
    }
}
