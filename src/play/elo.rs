//! Elo and the sequential test, from pairs of games that share an opening.
//!
//! The two games of a pair are not independent, so the pair is the unit: its five possible totals
//! are counted, and their mean is taken as normal. Elo is logistic.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::shogi::Outcome;

const Z_95: f64 = 1.959_964;
/// Imagined pairs of each total, so that a short or one-sided match does not look certain.
const PRIOR_PAIRS: f64 = 0.2;

/// Results for the first player.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Scoreboard {
    pub wins: u64,
    pub draws: u64,
    pub losses: u64,
    /// Pairs by their half-points, from two losses to two wins.
    pub pairs: [u64; 5],
    #[serde(skip)]
    unpaired: Option<Outcome>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Elo {
    pub elo: f64,
    /// Half the width of the 95% interval.
    pub elo_error: f64,
}

fn expected_score(elo: f64) -> f64 {
    1.0 / (1.0 + 10_f64.powf(-elo / 400.0))
}

impl Scoreboard {
    /// Takes the games in order: each two in a row are a pair.
    pub fn add(&mut self, outcome: Outcome) {
        *match outcome {
            Outcome::Win => &mut self.wins,
            Outcome::Draw => &mut self.draws,
            Outcome::Loss => &mut self.losses,
        } += 1;
        match self.unpaired.take() {
            Some(first) => self.pairs[first as usize + outcome as usize] += 1,
            None => self.unpaired = Some(outcome),
        }
    }

    /// Adds a match of whole pairs.
    pub fn absorb(&mut self, other: &Self) {
        (self.wins, self.draws, self.losses) =
            (self.wins + other.wins, self.draws + other.draws, self.losses + other.losses);
        self.pairs.iter_mut().zip(other.pairs).for_each(|(count, more)| *count += more);
    }

    pub fn games(&self) -> u64 {
        self.wins + self.draws + self.losses
    }

    /// The share of the points.
    pub fn score(&self) -> f64 {
        if self.games() == 0 {
            0.5
        } else {
            (self.wins as f64 + self.draws as f64 / 2.0) / self.games() as f64
        }
    }

    /// The number of pairs, and the mean and variance of a pair's score.
    fn moments(&self) -> (f64, f64, f64) {
        let weights = self.pairs.map(|count| count as f64 + PRIOR_PAIRS);
        let count: f64 = weights.iter().sum();
        let mean_of = |value: &dyn Fn(f64) -> f64| {
            (0..5).map(|total| weights[total] * value(total as f64 / 4.0)).sum::<f64>() / count
        };
        let mean = mean_of(&|score| score);
        (count, mean, mean_of(&|score| (score - mean).powi(2)))
    }

    /// A clean sweep counts as if one game had been drawn, so that the figures stay finite.
    pub fn elo(&self) -> Elo {
        let least = 0.5 / (self.games() + 1) as f64;
        let elo = |score: f64| {
            let score = score.clamp(least, 1.0 - least);
            400.0 * (score / (1.0 - score)).log10()
        };
        let (count, mean, variance) = self.moments();
        let slope = 400.0 / std::f64::consts::LN_10 / (mean * (1.0 - mean));
        Elo { elo: elo(self.score()), elo_error: Z_95 * slope * (variance / count).sqrt() }
    }
}

impl std::fmt::Display for Elo {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{:+.0} ± {:.0}", self.elo, self.elo_error)
    }
}

/// Tests "the first player is `elo0` ahead" against "it is `elo1` ahead".
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Sprt {
    pub elo0: f64,
    pub elo1: f64,
    /// The chance of accepting H1 when H0 is true.
    pub alpha: f64,
    /// The chance of accepting H0 when H1 is true.
    pub beta: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum SprtVerdict {
    H0,
    H1,
}

impl Sprt {
    pub fn log_likelihood_ratio(&self, board: &Scoreboard) -> f64 {
        let (count, mean, variance) = board.moments();
        let misfit = |elo| (variance + (mean - expected_score(elo)).powi(2)).ln();
        count / 2.0 * (misfit(self.elo0) - misfit(self.elo1))
    }

    pub fn bounds(&self) -> (f64, f64) {
        ((self.beta / (1.0 - self.alpha)).ln(), ((1.0 - self.beta) / self.alpha).ln())
    }

    /// `None` while the test must go on, and in the middle of a pair.
    pub fn verdict(&self, board: &Scoreboard) -> Option<SprtVerdict> {
        match (self.log_likelihood_ratio(board), self.bounds()) {
            _ if board.unpaired.is_some() => None,
            (ratio, (lower, _)) if ratio <= lower => Some(SprtVerdict::H0),
            (ratio, (_, upper)) if ratio >= upper => Some(SprtVerdict::H1),
            _ => None,
        }
    }
}

impl FromStr for Sprt {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers: Result<Vec<f64>, _> =
            text.split(',').map(|number| number.trim().parse()).collect();
        let sprt = match numbers.as_deref() {
            Ok(&[elo0, elo1]) => Self { elo0, elo1, alpha: 0.05, beta: 0.05 },
            Ok(&[elo0, elo1, alpha, beta]) => Self { elo0, elo1, alpha, beta },
            _ => return Err("write ELO0,ELO1 or ELO0,ELO1,ALPHA,BETA, such as 0,10".into()),
        };
        let is_rate = |rate: f64| rate > 0.0 && rate < 0.5;
        let is_sound = -1000.0 <= sprt.elo0
            && sprt.elo0 < sprt.elo1
            && sprt.elo1 <= 1000.0
            && is_rate(sprt.alpha)
            && is_rate(sprt.beta);
        is_sound.then_some(sprt).ok_or_else(|| {
            "ELO0 must be below ELO1, both within ±1000, and the rates between 0 and 0.5".into()
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::support::random::{Random, stream};

    /// Each opening favours one colour heavily, which ties the games of a pair together.
    fn play_pair(board: &mut Scoreboard, elo: f64, random: &mut Random) {
        let bias = random.random_range(0.0..0.3);
        for score in [expected_score(elo) + bias, expected_score(elo) - bias] {
            board.add(match random.random::<f64>() - score {
                ..-0.03 => Outcome::Win,
                ..0.03 => Outcome::Draw,
                _ => Outcome::Loss,
            });
        }
    }

    #[test]
    fn the_interval_covers_the_truth_95_times_in_100() {
        let mut random = stream(1, "test", 0);
        let covers = |_: &u32| {
            let mut board = Scoreboard::default();
            (0..200).for_each(|_| play_pair(&mut board, 60.0, &mut random));
            (board.elo().elo - 60.0).abs() <= board.elo().elo_error
        };
        let covered = (0..4000).filter(covers).count();
        assert!((3750..3850).contains(&covered), "{covered}");
    }

    #[test]
    fn the_sequential_test_errs_as_often_as_it_states() {
        let (sprt, mut random) = ("0,20,0.05,0.1".parse::<Sprt>().unwrap(), stream(2, "test", 0));
        for (truth, wrong, expected) in
            [(0.0, SprtVerdict::H1, 70..125), (20.0, SprtVerdict::H0, 160..230)]
        {
            let errs = |_: &u32| {
                let mut board = Scoreboard::default();
                while sprt.verdict(&board).is_none() {
                    play_pair(&mut board, truth, &mut random);
                }
                sprt.verdict(&board) == Some(wrong)
            };
            let errors = (0..2000).filter(errs).count();
            assert!(expected.contains(&errors), "{errors}");
        }
    }

    #[test]
    fn known_scores_give_known_ratings() {
        let board = |outcomes: &[Outcome]| {
            let mut board = Scoreboard::default();
            outcomes.iter().for_each(|&outcome| board.add(outcome));
            board.elo()
        };
        assert_eq!(board(&[Outcome::Win, Outcome::Draw].repeat(50)).elo.round(), 191.0);
        let sweep = board(&[Outcome::Win; 20]);
        assert!(sweep.elo.is_finite() && sweep.elo_error > 200.0);
    }
}
