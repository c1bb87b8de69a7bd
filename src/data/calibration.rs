//! How well scores, or a model's predictions, agree with the results of games.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Sample;
use crate::shogi::{Outcome, Score};

/// Predictions of about the same probability, and the points that were really scored.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Bin {
    /// The mean prediction.
    pub predicted: f64,
    /// The mean result.
    pub observed: f64,
    pub count: u64,
}

/// Sorts pairs of a prediction and a result into tenths, and leaves out the empty ones.
pub fn calibration_bins(pairs: impl Iterator<Item = (f64, f64)>) -> Vec<Bin> {
    const BINS: usize = 10;
    let mut bins = [Bin::default(); BINS];
    for (predicted, observed) in pairs {
        let index = (BINS as f64 * predicted) as usize;
        let bin = &mut bins[index.min(BINS - 1)];
        bin.count += 1;
        bin.predicted += (predicted - bin.predicted) / bin.count as f64;
        bin.observed += (observed - bin.observed) / bin.count as f64;
    }
    bins.into_iter().filter(|bin| bin.count > 0).collect()
}

/// How the scores of samples relate to their results.
#[derive(Clone, Debug, Default)]
pub struct Calibration {
    /// The results of the positions, by rounded score.
    bins: BTreeMap<i32, ScoreBin>,
    /// The signs of the scores, by the side to move.
    signs: [Signs; 2],
    positions: u64,
    scored: u64,
}

#[derive(Clone, Copy, Debug, Default)]
struct ScoreBin {
    positions: f64,
    /// The points that the side to move took, in all.
    points: f64,
}

/// Counts the scores other than 0 in decisive games.
#[derive(Clone, Copy, Debug, Default)]
struct Signs {
    total: u64,
    /// The scores whose sign names the winner.
    correct: u64,
}

impl Signs {
    fn look_inverted(self) -> bool {
        const MIN_SCORES: u64 = 200;
        const MIN_AGREEMENT: f64 = 0.45;
        self.total >= MIN_SCORES && (self.correct as f64) < MIN_AGREEMENT * self.total as f64
    }
}

impl Calibration {
    const BIN_WIDTH: i32 = 8;
    /// Larger scores than this are often caps and codes.
    const MAX_FITTED_SCORE: i32 = 8000;

    pub fn add(&mut self, sample: &Sample) {
        self.positions += 1;
        self.scored += u64::from(sample.score.is_some());
        let (Some(Score(score)), Some(outcome)) = (sample.score, sample.outcome) else { return };
        if score.abs() <= Self::MAX_FITTED_SCORE {
            let rounded =
                (score + Self::BIN_WIDTH / 2).div_euclid(Self::BIN_WIDTH) * Self::BIN_WIDTH;
            let bin = self.bins.entry(rounded).or_default();
            bin.positions += 1.0;
            bin.points += f64::from(outcome.points());
        }
        if score != 0 && outcome != Outcome::Draw {
            let signs = &mut self.signs[sample.state.side_to_move.to_index()];
            signs.total += 1;
            signs.correct += u64::from((score > 0) == (outcome == Outcome::Win));
        }
    }

    /// The fraction of the scores whose sign names the winner.
    pub fn sign_agreement(&self) -> Option<f64> {
        let [black, white] = self.signs;
        let total = black.total + white.total;
        (total > 0).then(|| (black.correct + white.correct) as f64 / total as f64)
    }

    /// The `s` under which `sigmoid(score / s)` makes the results likeliest, if it is a sane one.
    pub fn fitted_scale(&self) -> Option<f32> {
        let mut low = 10.0_f32;
        let mut high = 20_000.0_f32;
        if !self.is_too_steep(low) || self.is_too_steep(high) {
            return None;
        }
        while high / low > 1.0001 {
            let middle = (low * high).sqrt();
            if self.is_too_steep(middle) {
                low = middle;
            } else {
                high = middle;
            }
        }
        Some(low.round())
    }

    /// Whether a larger scale than `scale` would make the results likelier.
    fn is_too_steep(&self, scale: f32) -> bool {
        let excess = self.bins.iter().map(|(&score, bin)| {
            let expected_points = bin.positions * f64::from(Score(score).win_rate(scale));
            f64::from(score) * (expected_points - bin.points)
        });
        excess.sum::<f64>() > 0.0
    }

    /// A warning for the user, if the scores are missing or look to be from the wrong side.
    pub fn warning(&self) -> Option<String> {
        if self.positions > 0 && self.scored == 0 {
            return Some(
                "the scores are all zero or missing, so training uses results only".into(),
            );
        }
        let [black, white] = self.signs;
        let detail = match (black.look_inverted(), white.look_inverted()) {
            (false, false) => return None,
            (true, true) => ": most point to the loser",
            (false, true) => " when White is to move, as if in Black's view",
            (true, false) => " when Black is to move, as if in White's view",
        };
        Some(format!(
            "scores look to be from the wrong side{detail}. They should be for the side to move"
        ))
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::shogi::{Color, Move, PositionState, setup};

    /// Results drawn at scale 400, with the scores then rewritten by `stored`.
    fn calibration(stored: impl Fn(Score, Color) -> Option<Score>) -> Calibration {
        let mut random = crate::support::random::stream(5, "test", 0);
        let mut calibration = Calibration::default();
        for side_to_move in [Color::BLACK, Color::WHITE].repeat(10_000) {
            let score = Score(random.random_range(-1500..1500));
            let wins = random.random::<f32>() < score.win_rate(400.0);
            calibration.add(&Sample {
                state: PositionState { side_to_move, ..*setup::START },
                score: stored(score, side_to_move),
                mv: Move::MOVE_NONE,
                outcome: Some(if wins { Outcome::Win } else { Outcome::Loss }),
            });
        }
        calibration
    }

    #[test]
    fn the_scale_is_recovered_and_wrong_viewpoints_are_told_apart() {
        let correct = calibration(|score, _| Some(score));
        assert!((correct.fitted_scale().unwrap() - 400.0).abs() < 15.0);
        assert_eq!(correct.warning(), None);
        let negated = calibration(|score, _| Some(-score));
        assert!(negated.warning().unwrap().contains("point to the loser"));
        let for_black = calibration(|score, side| Some(score.flipped_for(side)));
        assert!(for_black.warning().unwrap().contains("Black's view"));
        let unscored = calibration(|_, _| None);
        assert!(unscored.warning().unwrap().contains("results only"));
    }
}
