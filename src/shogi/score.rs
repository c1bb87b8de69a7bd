//! The unit and the viewpoint of every evaluation.

use std::fmt;
use std::ops::{Add, Neg, Sub};

use super::Color;
use crate::support::statistics::sigmoid;

/// An advantage for the side to move, in YaneuraOu's unit: a pawn is 90, and a mate in `n` plies is
/// 32000 − `n`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Score(pub i32);

impl Score {
    pub(crate) const DRAW: Self = Self(0);
    pub(crate) const PAWN: i32 = 90;
    /// The largest score that is not a mate.
    pub(crate) const MAX_EVALUATION: Self = Self(31_753);
    pub(crate) const MATE: Self = Self(32_000);
    pub(crate) const INFINITE: Self = Self(32_001);
    /// A mate of unknown length counts as the longest that a score can express.
    pub(crate) const SOME_MATE: Self = Self(Self::MAX_EVALUATION.0 + 1);
    /// YaneuraOu's "no value". It is read, and never written: other tools take it for a win.
    const ABSENT: i16 = 32_002;

    pub(crate) fn mate_in(plies: usize) -> Self {
        Self::MATE - plies as i32
    }

    pub(crate) fn mated_in(plies: usize) -> Self {
        -Self::mate_in(plies)
    }

    /// Plies until mate: positive when the side to move wins. `None` for an ordinary score.
    pub fn mate_plies(self) -> Option<i32> {
        self.is_mate().then(|| self.0.signum() * (Self::MATE.0 - self.0.abs()))
    }

    /// Whether either side is being mated.
    pub(crate) fn is_mate(self) -> bool {
        self.0.abs() > Self::MAX_EVALUATION.0
    }

    /// An evaluator's output, kept clear of the mate scores.
    pub(crate) fn evaluation(value: i32) -> Self {
        Self(value).clamp(-Self::MAX_EVALUATION, Self::MAX_EVALUATION)
    }

    /// Converts between the view of `mover` and Black's view, in either direction.
    pub fn flipped_for(self, mover: Color) -> Self {
        if mover == Color::BLACK { self } else { -self }
    }

    /// The probability of winning: the sigmoid of the score divided by `scale`.
    pub fn win_rate(self, scale: f32) -> f32 {
        sigmoid(self.0 as f32 / scale)
    }

    /// The inverse of [`win_rate`](Self::win_rate), rounded. It is never a mate score.
    pub fn from_win_rate(rate: f32, scale: f32) -> Self {
        Self::from_log_odds((rate / (1.0 - rate)).ln(), scale)
    }

    /// The score for these log-odds of winning, rounded. It is never a mate score.
    #[inline]
    pub(crate) fn from_log_odds(log_odds: f32, scale: f32) -> Self {
        Self::evaluation((log_odds * scale).round() as i32)
    }

    /// This score multiplied by `factor`. A mate stays as it is.
    pub(crate) fn times(self, factor: f64) -> Self {
        if self.is_mate() {
            self
        } else {
            Self::evaluation((f64::from(self.0) * factor).round() as i32)
        }
    }

    pub(crate) fn centipawns(self) -> i32 {
        (f64::from(self.0) * 100.0 / f64::from(Self::PAWN)).round() as i32
    }

    pub(crate) fn from_centipawns(centipawns: i64) -> Self {
        Self::evaluation((centipawns as f64 * f64::from(Self::PAWN) / 100.0).round() as i32)
    }

    /// Reads a score as data files hold it. `None` if it is marked as absent.
    pub(crate) fn from_stored(stored: i16) -> Option<Self> {
        (stored != Self::ABSENT).then_some(Self(stored.into()))
    }

    /// The score as data files hold it.
    pub(crate) fn stored(self) -> i16 {
        let stored = self.0.clamp(i16::MIN.into(), i16::MAX.into()) as i16;
        if stored == Self::ABSENT { Self::MATE.0 as i16 } else { stored }
    }
}

impl Neg for Score {
    type Output = Self;

    fn neg(self) -> Self {
        Self(-self.0)
    }
}

impl Add<i32> for Score {
    type Output = Self;

    fn add(self, margin: i32) -> Self {
        Self(self.0 + margin)
    }
}

impl Sub<i32> for Score {
    type Output = Self;

    fn sub(self, margin: i32) -> Self {
        Self(self.0 - margin)
    }
}

impl fmt::Display for Score {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn centipawns_convert_back_exactly() {
        assert_eq!(Score(90).centipawns(), 100);
        for score in (-3000..3000).map(Score) {
            assert_eq!(Score::from_centipawns(score.centipawns().into()), score);
        }
    }

    #[test]
    fn mates_are_told_from_evaluations() {
        assert_eq!(Score::mate_in(5).mate_plies(), Some(5));
        assert_eq!(Score::mated_in(4).mate_plies(), Some(-4));
        assert_eq!(Score::evaluation(i32::MIN).mate_plies(), None);
    }
}
