//! How a game ended, and for whom.

use serde::Serialize;

use super::Color;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Reason {
    Mate,
    /// No legal move while not in check, which loses too.
    NoLegalMove,
    Resignation,
    Repetition,
    PerpetualCheck,
    Declaration,
    MoveLimit,
    /// A draw by impasse or by agreement, as records state it.
    Impasse,
    IllegalMove,
    TimeLoss,
    Crash,
    Hang,
    /// The record stops before the end of its game, whose result is known.
    Excerpt,
    Unfinished,
}

impl Reason {
    pub const FAULTS: [Self; 4] = [Self::IllegalMove, Self::TimeLoss, Self::Crash, Self::Hang];

    pub fn is_fault(self) -> bool {
        Self::FAULTS.contains(&self)
    }
}

impl std::fmt::Display for Reason {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&serde_json::json!(self).as_str().unwrap_or_default().replace('_', " "))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ending {
    pub winner: Option<Color>,
    pub reason: Reason,
}

impl Ending {
    pub const UNFINISHED: Self = Self::draw(Reason::Unfinished);

    pub const fn draw(reason: Reason) -> Self {
        Self { winner: None, reason }
    }

    pub fn win(winner: Color, reason: Reason) -> Self {
        Self { winner: Some(winner), reason }
    }

    pub fn loss(loser: Color, reason: Reason) -> Self {
        Self::win(loser.flip(), reason)
    }

    /// The result for `side`, if the play on the board decided it. A fault says nothing about the
    /// positions before it, so it is never a training label.
    pub fn label(self, side: Color) -> Option<Outcome> {
        (!self.reason.is_fault() && self.reason != Reason::Unfinished)
            .then(|| Outcome::of(self.winner, side))
    }
}

/// A result from one player's view.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Loss,
    Draw,
    Win,
}

impl Outcome {
    pub fn of(winner: Option<Color>, side: Color) -> Self {
        match winner {
            None => Self::Draw,
            Some(winner) if winner == side => Self::Win,
            Some(_) => Self::Loss,
        }
    }

    /// The winner, if this is the outcome for `side`.
    pub fn winner(self, side: Color) -> Option<Color> {
        match self {
            Self::Loss => Some(side.flip()),
            Self::Draw => None,
            Self::Win => Some(side),
        }
    }

    /// 0, ½ or 1.
    pub fn points(self) -> f32 {
        f32::from(self as u8) / 2.0
    }
}
