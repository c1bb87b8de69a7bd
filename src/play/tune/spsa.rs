//! Spall's simultaneous perturbation stochastic approximation, with a pair of games as each measurement.
//!
//! Every value follows from the seed and the results so far, so those are all that must be stored.

use rand::RngExt;
use serde::{Deserialize, Serialize};

use crate::support::random;

/// The exponents by which the step and the perturbation shrink, as Spall recommends them.
const STEP_DECAY: f64 = 0.602;
const PERTURBATION_DECAY: f64 = 0.101;
/// The step shrinks as if this share of the pairs had been played before the first.
const HEAD_START: f64 = 0.1;
/// The last step, as a share of the range, times the root of the number of pairs. Chance alone then moves
/// a value by about a sixth of its range, however long the run is.
const LAST_STEP: f64 = 0.07;

/// An option to tune.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Parameter {
    pub name: String,
    pub low: i64,
    pub high: i64,
    pub start: i64,
}

impl Parameter {
    /// The value at this `share` of the range.
    fn at(&self, share: f64) -> f64 {
        self.low as f64 + share.clamp(0.0, 1.0) * self.width()
    }

    fn width(&self) -> f64 {
        self.high as f64 - self.low as f64
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Spsa {
    pub parameters: Vec<Parameter>,
    pub pairs: u64,
    /// How far the two players of the last pair are from the values, as a share of each range.
    pub perturbation: f64,
    /// A factor for all steps.
    pub rate: f64,
    pub seed: u64,
}

/// The values before each pair so far and after the last, as shares of their ranges.
pub struct Trajectory<'a> {
    spsa: &'a Spsa,
    shares: Vec<Vec<f64>>,
}

impl Spsa {
    /// How many pairs may be in play at once. A pair ignores the results of so many before it, so that
    /// the number of threads changes nothing.
    pub fn concurrency(&self) -> usize {
        (self.pairs / 40).clamp(2, 512) as usize
    }

    /// The `values` of the parameters, as a player's options.
    pub fn options(&self, values: &[i64]) -> Vec<(String, String)> {
        let option = |(one, value): (&Parameter, &i64)| (one.name.clone(), value.to_string());
        self.parameters.iter().zip(values).map(option).collect()
    }

    pub fn trajectory(&self, results: &[i8]) -> Trajectory<'_> {
        let start = |one: &Parameter| (one.start as f64 - one.low as f64) / one.width();
        let mut trajectory =
            Trajectory { spsa: self, shares: vec![self.parameters.iter().map(start).collect()] };
        for &result in results {
            trajectory.add(result);
        }
        trajectory
    }

    /// For each parameter, 1 if the first player of `pair` has the higher value, and otherwise -1.
    fn directions(&self, pair: usize) -> impl Iterator<Item = f64> + use<> {
        let mut random = random::stream(self.seed, "directions", pair as u64);
        std::iter::repeat_with(move || if random.random() { 1.0 } else { -1.0 })
    }

    fn step(&self, pair: usize) -> f64 {
        let pairs = self.pairs as f64;
        let decay = (HEAD_START + 1.0) / (HEAD_START + (pair + 1) as f64 / pairs);
        self.rate * LAST_STEP / pairs.sqrt() * decay.powf(STEP_DECAY)
    }

    fn perturbation(&self, pair: usize) -> f64 {
        self.perturbation * (self.pairs as f64 / (pair + 1) as f64).powf(PERTURBATION_DECAY)
    }
}

impl Trajectory<'_> {
    /// The number of results so far.
    pub fn pairs(&self) -> usize {
        self.shares.len() - 1
    }

    /// Takes the step for the next pair. Its `result` is the first player's wins less its losses.
    pub fn add(&mut self, result: i8) {
        let pair = self.pairs();
        let step = self.spsa.step(pair) * f64::from(result);
        let moved = |(share, direction): (&f64, f64)| (share + step * direction).clamp(0.0, 1.0);
        self.shares
            .push(self.shares[pair].iter().zip(self.spsa.directions(pair)).map(moved).collect());
    }

    /// The values after so many `pairs`.
    pub fn values(&self, pairs: usize) -> Vec<f64> {
        self.spsa
            .parameters
            .iter()
            .zip(&self.shares[pairs])
            .map(|(one, &share)| one.at(share))
            .collect()
    }

    /// The values of the two players of `pair`, which is fewer than [`Spsa::concurrency`] ahead of the results.
    pub fn players(&self, pair: usize) -> [Vec<i64>; 2] {
        let spsa = self.spsa;
        let shares = &self.shares[(pair + 1).saturating_sub(spsa.concurrency())];
        [1.0, -1.0].map(|sign| {
            // Rounding at random keeps the mean, so that a narrow range is still explored.
            let mut random = random::stream(spsa.seed, "rounding", pair as u64);
            let value = |((one, share), direction): ((&Parameter, &f64), f64)| {
                let exact = one.at(share + sign * direction * spsa.perturbation(pair));
                ((exact + random.random::<f64>()).floor() as i64).clamp(one.low, one.high)
            };
            spsa.parameters.iter().zip(shares).zip(spsa.directions(pair)).map(value).collect()
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn noisy_games_lead_to_the_best_values_of_wide_and_narrow_ranges() {
        let parameter = |low, high, start| Parameter { name: String::new(), low, high, start };
        let parameters = vec![parameter(-500, 500, 400), parameter(0, 4, 0), parameter(0, 100, 50)];
        let spsa = Spsa { parameters, pairs: 10_000, perturbation: 0.15, rate: 1.0, seed: 1 };
        let elo = |values: &[i64]| {
            -((values[0] + 100) as f64 / 50.0).powi(2) - 20.0 * (values[1] - 3).pow(2) as f64
                + values[2] as f64
        };
        let mut random = random::stream(2, "test", 0);
        let mut trajectory = spsa.trajectory(&[]);
        for pair in 0..spsa.pairs as usize {
            let [first, second] = trajectory.players(pair);
            let chance = 1.0 / (1.0 + 10_f64.powf((elo(&second) - elo(&first)) / 400.0));
            let mut game = || if random.random_bool(chance) { 1 } else { -1 };
            trajectory.add(game() + game());
        }
        let values = trajectory.values(trajectory.pairs());
        let is_near =
            (values[0] + 100.0).abs() < 100.0 && values[1].round() == 3.0 && values[2] > 90.0;
        assert!(is_near, "{values:?}");
    }
}
