//! A player's limit for each move, and the `go` command that states it.

use super::Clock;
use crate::shogi::Color;
use crate::usi::Go;

/// What a player may spend on each move.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub enum Limit {
    /// This many nodes.
    Nodes(u64),
    /// A search to this depth.
    Depth(u32),
    /// Time from a clock, which starts each game as given. [`Clock::per_move`] gives a fixed time.
    Clock(Clock),
}

impl Limit {
    pub(crate) fn nodes(self) -> Option<u64> {
        if let Self::Nodes(nodes) = self { Some(nodes) } else { None }
    }

    pub(crate) fn clock(self) -> Option<Clock> {
        if let Self::Clock(clock) = self { Some(clock) } else { None }
    }

    /// The `go` command of a game's first move. Folders store it, so its form must not change.
    pub(crate) fn identity(self) -> String {
        self.go([self.clock().unwrap_or_default(); 2], Color::BLACK).to_string()
    }

    /// The `go` command for the side to move, given the clock of each colour.
    pub(crate) fn go(self, clocks: [Clock; 2], turn: Color) -> Go {
        match self {
            Self::Nodes(nodes) => Go { nodes: Some(nodes), ..Go::default() },
            Self::Depth(depth) => Go { depth: Some(depth), ..Go::default() },
            Self::Clock(_) => {
                // USI has one byoyomi for both sides, so it must be the mover's.
                let own = clocks[turn.to_index()];
                let clocks = clocks.map(|clock| Clock { remaining: clock.remaining, ..own });
                Go { clocks: Some(clocks), ..Go::default() }
            }
        }
    }
}
