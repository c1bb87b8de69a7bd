//! Elo and the sequential test, from pairs of games that share an opening.
//!
//! The two games of a pair are not independent, so the pair is the unit: its five possible totals
//! are counted, and their mean is taken as normal. Elo is logistic.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::shogi::Outcome;
use crate::support::text;

const Z_95: f64 = 1.959_964;
/// Pseudo-counts for each total, so that a short or one-sided match does not look certain.
const PRIOR_PAIRS: f64 = 0.2;

/// The results of a match, for its first player.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct MatchResults {
    /// The games that the first player won.
    pub wins: u64,
    /// The games that were drawn.
    pub draws: u64,
    /// The games that the first player lost.
    pub losses: u64,
    /// The number of pairs with each total of half-points, from two losses to two wins.
    pub(crate) pairs: [u64; 5],
    /// The first game of a pair that is not complete yet.
    #[serde(skip)]
    unpaired: Option<Outcome>,
}

/// A difference in logistic Elo. It displays as `+35 ± 12`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Elo {
    /// The first player's lead.
    pub elo: f64,
    /// Half the width of the 95% confidence interval.
    pub elo_error: f64,
}

/// The distribution of a pair's score, which runs from 0 to 1.
struct Moments {
    count: f64,
    mean: f64,
    variance: f64,
}

fn expected_score(elo: f64) -> f64 {
    1.0 / (1.0 + 10_f64.powf(-elo / 400.0))
}

impl MatchResults {
    /// Counts one game. Games come in order, and each two in a row are a pair.
    pub(crate) fn add(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Win => self.wins += 1,
            Outcome::Draw => self.draws += 1,
            Outcome::Loss => self.losses += 1,
        }
        match self.unpaired.take() {
            Some(first) => self.pairs[first as usize + outcome as usize] += 1,
            None => self.unpaired = Some(outcome),
        }
    }

    /// Adds a match of whole pairs.
    pub(crate) fn absorb(&mut self, other: &Self) {
        self.wins += other.wins;
        self.draws += other.draws;
        self.losses += other.losses;
        for (count, more) in self.pairs.iter_mut().zip(other.pairs) {
            *count += more;
        }
    }

    /// The number of games played.
    pub fn games(&self) -> u64 {
        self.wins + self.draws + self.losses
    }

    /// The first player's fraction of the points, or ½ before any game.
    pub fn score(&self) -> f64 {
        if self.games() == 0 {
            0.5
        } else {
            (self.wins as f64 + self.draws as f64 / 2.0) / self.games() as f64
        }
    }

    fn moments(&self) -> Moments {
        let weights = self.pairs.map(|count| count as f64 + PRIOR_PAIRS);
        let count: f64 = weights.iter().sum();
        let mean_of = |value: &dyn Fn(f64) -> f64| {
            (0..5).map(|total| weights[total] * value(total as f64 / 4.0)).sum::<f64>() / count
        };
        let mean = mean_of(&|score| score);
        let variance = mean_of(&|score| (score - mean).powi(2));
        Moments { count, mean, variance }
    }

    /// The first player's lead in Elo. A clean sweep counts as if one more game had been drawn, so
    /// that the figures stay finite.
    pub fn elo(&self) -> Elo {
        let min_score = 0.5 / (self.games() + 1) as f64;
        let score = self.score().clamp(min_score, 1.0 - min_score);
        let Moments { count, mean, variance } = self.moments();
        let slope = 400.0 / std::f64::consts::LN_10 / (mean * (1.0 - mean));
        Elo {
            elo: 400.0 * (score / (1.0 - score)).log10(),
            elo_error: Z_95 * slope * (variance / count).sqrt(),
        }
    }
}

impl std::fmt::Display for Elo {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{:+} ± {:.0}", text::whole(self.elo), self.elo_error)
    }
}

/// A sequential probability ratio test, which ends a match as soon as its games decide between two
/// hypotheses. It parses from `ELO0,ELO1` or `ELO0,ELO1,ALPHA,BETA`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Sprt {
    /// The first player's lead under H0.
    pub elo0: f64,
    /// The first player's lead under H1, which is above `elo0`.
    pub elo1: f64,
    /// The probability of accepting H1 when H0 is true.
    pub alpha: f64,
    /// The probability of accepting H0 when H1 is true.
    pub beta: f64,
}

/// The hypothesis that an [`Sprt`] accepts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub enum SprtVerdict {
    H0,
    H1,
}

impl Sprt {
    /// A test of a lead of `elo0` against one of `elo1`, with both error rates at 0.05.
    pub fn new(elo0: f64, elo1: f64) -> Self {
        Self { elo0, elo1, alpha: 0.05, beta: 0.05 }
    }

    pub(crate) fn log_likelihood_ratio(&self, results: &MatchResults) -> f64 {
        let Moments { count, mean, variance } = results.moments();
        let log_squared_error = |elo| (variance + (mean - expected_score(elo)).powi(2)).ln();
        count / 2.0 * (log_squared_error(self.elo0) - log_squared_error(self.elo1))
    }

    /// The log-likelihood ratios at which H0 and H1 are accepted.
    pub(crate) fn bounds(&self) -> (f64, f64) {
        let lower = (self.beta / (1.0 - self.alpha)).ln();
        let upper = ((1.0 - self.beta) / self.alpha).ln();
        (lower, upper)
    }

    /// The accepted hypothesis. `None` while the test must go on, and in the middle of a pair.
    pub(crate) fn verdict(&self, results: &MatchResults) -> Option<SprtVerdict> {
        if results.unpaired.is_some() {
            return None;
        }
        let ratio = self.log_likelihood_ratio(results);
        let (lower, upper) = self.bounds();
        if ratio <= lower {
            Some(SprtVerdict::H0)
        } else if ratio >= upper {
            Some(SprtVerdict::H1)
        } else {
            None
        }
    }
}

impl FromStr for Sprt {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let numbers: Result<Vec<f64>, _> =
            text.split(',').map(|number| number.trim().parse()).collect();
        let sprt = match numbers.as_deref() {
            Ok(&[elo0, elo1]) => Self::new(elo0, elo1),
            Ok(&[elo0, elo1, alpha, beta]) => Self { elo0, elo1, alpha, beta },
            _ => return Err("write ELO0,ELO1 or ELO0,ELO1,ALPHA,BETA, such as 0,10".into()),
        };
        let is_rate = |rate: f64| rate > 0.0 && rate < 0.5;
        let is_valid = -1000.0 <= sprt.elo0
            && sprt.elo0 < sprt.elo1
            && sprt.elo1 <= 1000.0
            && is_rate(sprt.alpha)
            && is_rate(sprt.beta);
        if !is_valid {
            return Err(
                "ELO0 must be below ELO1, both within ±1000, and the rates between 0 and 0.5"
                    .into(),
            );
        }
        Ok(sprt)
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::support::random::{Random, stream};

    /// Each opening favours one colour heavily, which ties the games of a pair together.
    fn play_pair(results: &mut MatchResults, elo: f64, random: &mut Random) {
        let bias = random.random_range(0.0..0.3);
        for score in [expected_score(elo) + bias, expected_score(elo) - bias] {
            results.add(match random.random::<f64>() - score {
                ..-0.03 => Outcome::Win,
                ..0.03 => Outcome::Draw,
                _ => Outcome::Loss,
            });
        }
    }

    #[test]
    fn the_interval_covers_the_truth_95_times_in_100() {
        let mut random = stream(1, "test", 0);
        let mut covered = 0;
        for _ in 0..4000 {
            let mut results = MatchResults::default();
            for _ in 0..200 {
                play_pair(&mut results, 60.0, &mut random);
            }
            let Elo { elo, elo_error } = results.elo();
            covered += usize::from((elo - 60.0).abs() <= elo_error);
        }
        assert!((3750..3850).contains(&covered), "{covered}");
    }

    #[test]
    fn the_sequential_test_errs_as_often_as_it_states() {
        let sprt = "0,20,0.05,0.1".parse::<Sprt>().unwrap();
        let mut random = stream(2, "test", 0);
        for (truth, wrong, expected) in
            [(0.0, SprtVerdict::H1, 70..125), (20.0, SprtVerdict::H0, 160..230)]
        {
            let mut errors = 0;
            for _ in 0..2000 {
                let mut results = MatchResults::default();
                while sprt.verdict(&results).is_none() {
                    play_pair(&mut results, truth, &mut random);
                }
                errors += usize::from(sprt.verdict(&results) == Some(wrong));
            }
            assert!(expected.contains(&errors), "{errors}");
        }
    }

    #[test]
    fn known_scores_give_known_ratings() {
        let results = |outcomes: &[Outcome]| {
            let mut results = MatchResults::default();
            for &outcome in outcomes {
                results.add(outcome);
            }
            results.elo()
        };
        assert_eq!(results(&[Outcome::Win, Outcome::Draw].repeat(50)).elo.round(), 191.0);
        let sweep = results(&[Outcome::Win; 20]);
        assert!(sweep.elo.is_finite() && sweep.elo_error > 200.0);
    }
}
