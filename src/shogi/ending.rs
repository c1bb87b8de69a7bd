//! How a game ended, and for whom.

use serde::Serialize;

use super::Color;

/// Why a game ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Reason {
    /// The loser was checkmated.
    Mate,
    /// The loser had no legal move, though not in check.
    NoLegalMove,
    /// The loser resigned.
    Resignation,
    /// A position occurred for the fourth time, which is a draw.
    Repetition,
    /// The loser repeated a position by giving check on every move.
    PerpetualCheck,
    /// The winner declared an entering-king win.
    Declaration,
    /// The game reached the maximum number of moves, which is a draw.
    MoveLimit,
    /// A draw by impasse or by agreement, as records state it.
    Impasse,
    /// The loser made an illegal move or a false declaration.
    IllegalMove,
    /// The loser ran out of time.
    TimeLoss,
    /// The loser's engine exited.
    Crash,
    /// The loser's engine stopped answering.
    Hang,
    /// The record stops before the end of its game, whose result is known.
    Excerpt,
    /// The game has no result.
    Unfinished,
}

impl Reason {
    /// The ways to lose that have nothing to do with the position.
    pub(crate) const FAULTS: [Self; 4] =
        [Self::IllegalMove, Self::TimeLoss, Self::Crash, Self::Hang];

    pub(crate) fn is_fault(self) -> bool {
        Self::FAULTS.contains(&self)
    }
}

impl std::fmt::Display for Reason {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let key = serde_json::json!(self);
        out.write_str(&key.as_str().unwrap_or_default().replace('_', " "))
    }
}

/// How a game ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ending {
    /// The side that won. `None` for a draw or an unfinished game.
    pub winner: Option<Color>,
    /// Why the game ended.
    pub reason: Reason,
}

impl Ending {
    pub(crate) const UNFINISHED: Self = Self::draw(Reason::Unfinished);

    pub(crate) const fn draw(reason: Reason) -> Self {
        Self { winner: None, reason }
    }

    pub(crate) fn win(winner: Color, reason: Reason) -> Self {
        Self { winner: Some(winner), reason }
    }

    pub(crate) fn loss(loser: Color, reason: Reason) -> Self {
        Self::win(loser.flip(), reason)
    }

    /// The result for `side`, if the play on the board decided it. A fault says nothing about the
    /// positions before it, so it is never a training label.
    pub(crate) fn label(self, side: Color) -> Option<Outcome> {
        let is_decided_by_play = !self.reason.is_fault() && self.reason != Reason::Unfinished;
        is_decided_by_play.then(|| Outcome::of(self.winner, side))
    }
}

/// A result from one player's view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The player lost.
    Loss,
    /// Neither player won.
    Draw,
    /// The player won.
    Win,
}

impl Outcome {
    pub(crate) fn of(winner: Option<Color>, side: Color) -> Self {
        match winner {
            None => Self::Draw,
            Some(winner) if winner == side => Self::Win,
            Some(_) => Self::Loss,
        }
    }

    /// The winner, if this is the outcome for `side`.
    pub(crate) fn winner(self, side: Color) -> Option<Color> {
        match self {
            Self::Loss => Some(side.flip()),
            Self::Draw => None,
            Self::Win => Some(side),
        }
    }

    /// The player's points: 0 for a loss, ½ for a draw and 1 for a win.
    pub fn points(self) -> f32 {
        f32::from(self as u8) / 2.0
    }
}
