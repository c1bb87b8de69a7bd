//! One rating for each player of a round robin, with what is known about their errors.

use nalgebra::{DMatrix, DVector};

use crate::play::{Elo, MatchResults};

/// Ratings that average 0, fitted to all matches by least squares with each weighted by its
/// precision.
pub struct Ratings {
    elo: DVector<f64>,
    /// The covariance of the ratings, scaled so that a square root is half a 95% interval.
    covariance: DMatrix<f64>,
}

impl Ratings {
    /// Fits ratings to `matches`, each of which is the first player, the second, and the first's
    /// results. The matches must connect all players.
    pub fn fit<'a>(
        players: usize,
        matches: impl IntoIterator<Item = (usize, usize, &'a MatchResults)>,
    ) -> Self {
        /// Pins the mean, which the matches leave open. Its part of the inverse is taken out again.
        const GAUGE: f64 = 1e-3;
        let mut precision = DMatrix::repeat(players, players, GAUGE);
        let mut leads = DVector::zeros(players);
        for (first, second, results) in matches {
            let Elo { elo, elo_error } = results.elo();
            for (own, other, lead) in [(first, second, elo), (second, first, -elo)] {
                precision[(own, own)] += elo_error.powi(-2);
                precision[(own, other)] -= elo_error.powi(-2);
                leads[own] += elo_error.powi(-2) * lead;
            }
        }
        let inverse = precision.try_inverse().expect("the players are connected");
        let covariance = inverse.add_scalar(-1.0 / (GAUGE * (players * players) as f64));
        Self { elo: &covariance * leads, covariance }
    }

    /// The players, the strongest first.
    pub fn ranking(&self) -> Vec<usize> {
        let mut players: Vec<usize> = (0..self.elo.len()).collect();
        players.sort_by(|&a, &b| self.elo[b].total_cmp(&self.elo[a]));
        players
    }

    /// The rating of `player` against the mean of the field.
    pub fn of(&self, player: usize) -> Elo {
        Elo { elo: self.elo[player], elo_error: self.covariance[(player, player)].max(0.0).sqrt() }
    }

    /// By how much `first` is stronger than `second`.
    pub fn lead(&self, first: usize, second: usize) -> Elo {
        let variance = self.covariance[(first, first)] + self.covariance[(second, second)]
            - 2.0 * self.covariance[(first, second)];
        Elo { elo: self.elo[first] - self.elo[second], elo_error: variance.max(0.0).sqrt() }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::shogi::Outcome;

    #[test]
    fn intervals_cover_the_true_ratings_and_leads_95_times_in_100() {
        let truth = [80.0, 20.0, 0.0, -100.0];
        let mut random = crate::support::random::stream(1, "test", 0);
        let mut covered = [0; 2];
        for _ in 0..1000 {
            let mut play = |(first, second): (usize, usize)| {
                let mut results = MatchResults::default();
                let probability = 1.0 / (1.0 + 10_f64.powf((truth[second] - truth[first]) / 400.0));
                for _ in 0..200 {
                    results.add(if random.random_bool(probability) {
                        Outcome::Win
                    } else {
                        Outcome::Loss
                    });
                }
                (first, second, results)
            };
            let matches = [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)].map(&mut play);
            let ratings = Ratings::fit(
                4,
                matches.iter().map(|(first, second, results)| (*first, *second, results)),
            );
            for (count, (found, truth)) in
                covered.iter_mut().zip([(ratings.of(0), 80.0), (ratings.lead(1, 3), 120.0)])
            {
                *count += u32::from((found.elo - truth).abs() <= found.elo_error);
            }
        }
        assert!(covered.iter().all(|count| (925..975).contains(count)), "{covered:?}");
    }
}
