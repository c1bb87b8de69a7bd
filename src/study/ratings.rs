//! One rating for each player of a round robin, with what is known about their errors.

use nalgebra::{DMatrix, DVector};

use crate::play::{Elo, Scoreboard};

/// Ratings that average 0, fitted to all matches by least squares with each weighted by its
/// precision.
pub struct Ratings {
    elo: DVector<f64>,
    /// Scaled so that a square root is half a 95% interval.
    covariance: DMatrix<f64>,
}

impl Ratings {
    /// Takes the first player, the second, and the first's results. All players must be connected.
    pub fn fit<'a>(
        players: usize,
        matches: impl IntoIterator<Item = (usize, usize, &'a Scoreboard)>,
    ) -> Self {
        /// Pins the mean, which the matches leave open. Its share of the inverse is taken out again.
        const GAUGE: f64 = 1e-3;
        let (mut precision, mut leads) =
            (DMatrix::repeat(players, players, GAUGE), DVector::zeros(players));
        for (first, second, board) in matches {
            let Elo { elo, elo_error } = board.elo();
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

    /// Against the mean of the field.
    pub fn of(&self, player: usize) -> Elo {
        Elo { elo: self.elo[player], elo_error: self.covariance[(player, player)].max(0.0).sqrt() }
    }

    pub fn lead(&self, first: usize, second: usize) -> Elo {
        let spread = self.covariance[(first, first)] + self.covariance[(second, second)]
            - 2.0 * self.covariance[(first, second)];
        Elo { elo: self.elo[first] - self.elo[second], elo_error: spread.max(0.0).sqrt() }
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;
    use crate::shogi::Outcome;

    #[test]
    fn intervals_cover_the_true_ratings_and_leads_95_times_in_100() {
        let (truth, mut random) =
            ([80.0, 20.0, 0.0, -100.0], crate::support::random::stream(1, "test", 0));
        let mut covered = [0; 2];
        for _ in 0..1000 {
            let mut play = |(first, second): (usize, usize)| {
                let (mut board, chance) = (
                    Scoreboard::default(),
                    1.0 / (1.0 + 10_f64.powf((truth[second] - truth[first]) / 400.0)),
                );
                (0..200).for_each(|_| {
                    board.add(if random.random_bool(chance) { Outcome::Win } else { Outcome::Loss })
                });
                (first, second, board)
            };
            let matches = [(0, 1), (0, 2), (0, 3), (1, 2), (1, 3), (2, 3)].map(&mut play);
            let ratings = Ratings::fit(
                4,
                matches.iter().map(|(first, second, board)| (*first, *second, board)),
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
