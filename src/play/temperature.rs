//! How often a Boltzmann policy explores, and the temperature at which it does so as often as wanted.

use std::ops::RangeInclusive;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use crate::eval::Evaluator;
use crate::search::{BoltzmannSearch, MoveValues, PolicyConfig, softmax};
use crate::shogi::{Move, PositionState, setup};
use crate::support::Result;
use crate::support::statistics::mean_or_zero;

/// Scores are whole numbers, and beyond this a policy plays at random.
const TEMPERATURES: RangeInclusive<f32> = 1.0..=2000.0;

/// What a policy does in some positions.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct PolicyFigures {
    pub temperature: f32,
    /// The fraction of its moves that are worse than the best.
    pub exploration: f64,
    /// The probability that the moves within its window have, among all legal ones.
    pub kept_probability: f64,
}

impl PolicyFigures {
    /// Measures `policy` in `states`. If an `exploration` is wanted, that decides the temperature.
    pub fn of(
        evaluator: &dyn Evaluator,
        mut policy: PolicyConfig,
        exploration: Option<f64>,
        states: &[PositionState],
    ) -> Result<Self> {
        let all = move_values(evaluator, policy.without_window(), states)?;
        if let Some(wanted) = exploration.filter(|_| !states.is_empty()) {
            policy.temperature = temperature_for(wanted, &all);
        }
        let within_window = move_values(evaluator, policy, states)?;
        let kept = |(all, some): (&MoveValues, &MoveValues)| {
            let probabilities = softmax(&all.values, policy.temperature);
            let probability = |&mv: &Move| Some(f64::from(probabilities[all.index_of(mv)?]));
            some.moves.iter().filter_map(probability).sum()
        };
        Ok(Self {
            temperature: policy.temperature,
            exploration: exploration_at(policy.temperature, &all),
            kept_probability: mean_or_zero(all.iter().zip(&within_window).map(kept)),
        })
    }
}

fn move_values(
    evaluator: &dyn Evaluator,
    policy: PolicyConfig,
    states: &[PositionState],
) -> Result<Vec<MoveValues>> {
    const STATES_PER_JOB: usize = 50;
    let job = |states: &[PositionState]| {
        let mut search = BoltzmannSearch::new(evaluator, policy, None, None)?;
        Ok(states.iter().map(|state| search.values_with(&setup::position_of(state), &[])).collect())
    };
    let by_job: Result<Vec<Vec<MoveValues>>> = states.par_chunks(STATES_PER_JOB).map(job).collect();
    Ok(by_job?.into_iter().flatten().collect())
}

fn exploration_at(temperature: f32, positions: &[MoveValues]) -> f64 {
    mean_or_zero(positions.iter().map(|position| {
        let probabilities = softmax(&position.values, temperature);
        let highest = probabilities.iter().copied().fold(0.0, f32::max);
        probabilities.into_iter().filter(|&other| other < highest).map(f64::from).sum()
    }))
}

/// Exploration rises with the temperature, so bisection finds it.
fn temperature_for(exploration: f64, positions: &[MoveValues]) -> f32 {
    const TOLERANCE: f32 = 1.01;
    let (mut low, mut high) = TEMPERATURES.into_inner();
    while high > TOLERANCE * low {
        let middle = (low * high).sqrt();
        if exploration_at(middle, positions) < exploration { low = middle } else { high = middle }
    }
    low
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::data::sample;

    #[test]
    fn the_temperature_gives_the_exploration_that_is_wanted_and_ties_do_not_count() {
        let position = MoveValues { values: vec![0.0, 0.0, -100.0], ..MoveValues::default() };
        // The worse move has 1 / (1 + 2e) at a temperature of 100.
        let temperature = temperature_for(1.0 / (1.0 + 2.0 * std::f64::consts::E), &[position]);
        assert!((99.0..=100.0).contains(&temperature), "{temperature}");

        let net = crate::eval::open("builtin-v1").unwrap();
        let states: Vec<_> = sample::positions(300).iter().map(|sample| sample.state).collect();
        for (wanted, kept) in [(0.1, 0.99), (0.4, 0.98)] {
            let figures =
                PolicyFigures::of(net.as_ref(), PolicyConfig::default(), Some(wanted), &states)
                    .unwrap();
            assert!((figures.exploration - wanted).abs() < 0.01, "{figures:?}");
            assert!(figures.kept_probability > kept, "{figures:?}");
        }
    }
}
