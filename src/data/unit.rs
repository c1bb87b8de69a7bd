//! The unit of the scores in somebody else's files, which no format records.

use crate::shogi::Score;

/// A unit of scores. The default is Keiko's own, and changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ScoreUnit {
    /// What a pawn is worth.
    pub pawn: u16,
    /// Scores of this size or more stand for a mate.
    pub mate: Option<u16>,
}

impl Default for ScoreUnit {
    fn default() -> Self {
        Self { pawn: Score::PAWN as u16, mate: None }
    }
}

impl ScoreUnit {
    /// Converts `score` from this unit to Keiko's.
    pub fn read(self, score: Score) -> Score {
        if !score.is_mate() && self.mate.is_some_and(|mate| score.0.abs() >= mate.into()) {
            return Score(score.0.signum() * Score::SOME_MATE.0);
        }
        rescale(score, self.pawn.into(), Score::PAWN)
    }

    /// Converts `score` from Keiko's unit to this one.
    pub fn write(self, score: Score) -> Score {
        match self.mate {
            Some(mate) if score.is_mate() => Score(score.0.signum() * i32::from(mate)),
            _ => rescale(score, Score::PAWN, self.pawn.into()),
        }
    }
}

fn rescale(score: Score, from_pawn: i32, to_pawn: i32) -> Score {
    if score.is_mate() {
        return score;
    }
    let rescaled = f64::from(score.0) * f64::from(to_pawn) / f64::from(from_pawn);
    Score::evaluation(rescaled.round() as i32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn evaluations_are_rescaled_and_mates_stay_mates() {
        let unit = ScoreUnit { pawn: 100, mate: Some(30_000) };
        let read = [-200, 29_999, -30_000, 31_995].map(|score| unit.read(Score(score)).0);
        assert_eq!(read, [-180, 26_999, -31_754, 31_995]);
        assert_eq!([-180, 31_995].map(|score| unit.write(Score(score)).0), [-200, 30_000]);
    }
}
