//! What can be said of one model without an opponent.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::data::Sample;
use crate::data::statistics::{Bin, calibration_bins};
use crate::eval::{self, Evaluator, Float};
use crate::model::{DEFAULT_SCORE_SCALE, Model};
use crate::search::{self, Horizon, Searcher};
use crate::shogi::setup;
use crate::support::{Monitor, Result};

const POSITIONS_FOR_AGREEMENT: usize = 2000;
const SEARCH_DEPTH: u32 = 6;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Measures {
    pub parameters: u64,
    /// The mean squared error of the predicted chance of winning, against results alone.
    pub validation_loss: f64,
    /// How often the move with the best quiescence score is the recorded one.
    pub move_agreement: f64,
    /// The mean gap between predicted and observed chances, over ten bins.
    pub calibration_error: f64,
    /// The mean difference between the integer and the float score.
    pub quantisation_error: f64,
    pub nodes_per_second: f64,
    pub calibration: Vec<Bin>,
}

pub fn mean(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) =
        values.into_iter().fold((0.0, 0.0_f64), |(sum, count), value| (sum + value, count + 1.0));
    sum / count.max(1.0)
}

impl Measures {
    /// Every sample has a result.
    pub fn of(model: &Path, samples: &[Sample], monitor: &dyn Monitor) -> Result<Self> {
        let (mut evaluator, checkpoint) =
            (eval::open(model)?, Model::open(model)?.into_checkpoint());
        let scale =
            checkpoint.as_ref().map_or(DEFAULT_SCORE_SCALE, |checkpoint| checkpoint.score_scale);
        let score = |evaluator: &mut dyn Evaluator, sample: &Sample| {
            evaluator.evaluate_afresh(&setup::position_of(&sample.state))
        };
        let predictions: Vec<(f64, f64)> = (samples.iter())
            .filter_map(|sample| {
                Some((
                    score(evaluator.as_mut(), sample).win_rate(scale).into(),
                    sample.outcome?.points().into(),
                ))
            })
            .collect();
        let calibration = calibration_bins(predictions.iter().copied());
        let gaps =
            calibration.iter().map(|bin| (bin.predicted - bin.observed).abs() * bin.count as f64);

        let few = || samples.iter().step_by(samples.len().div_ceil(POSITIONS_FOR_AGREEMENT).max(1));
        let quantisation_error = checkpoint.as_ref().map(Float::new).map_or(0.0, |mut float| {
            mean(few().map(|sample| {
                (score(evaluator.as_mut(), sample).0 - score(&mut float, sample).0).abs().into()
            }))
        });
        let mut searcher = Searcher::new(evaluator.as_ref(), 1 << 20, 1)?;
        let move_agreement = mean(few().filter_map(|sample| {
            let outlook = searcher.outlook(&setup::position_of(&sample.state), Horizon::default());
            let played = outlook.values[outlook.moves.iter().position(|&mv| mv == sample.mv)?];
            // A tie for first place counts as the chance of breaking it right.
            let ties = outlook.values.iter().filter(|&&value| value == played).count();
            Some(f64::from(outlook.values.iter().all(|&value| value <= played)) / ties as f64)
        }));
        let (nodes, time) = search::bench::run(evaluator.as_ref(), SEARCH_DEPTH, monitor)?;
        Ok(Self {
            parameters: checkpoint.map_or(0, |checkpoint| checkpoint.parameters()),
            validation_loss: mean(
                predictions.iter().map(|(predicted, result)| (predicted - result).powi(2)),
            ),
            move_agreement,
            calibration_error: gaps.sum::<f64>() / predictions.len() as f64,
            quantisation_error,
            nodes_per_second: (nodes as f64 / time.as_secs_f64()).round(),
            calibration,
        })
    }

    /// Over the seeds of one candidate. The calibration curve is the first seed's.
    pub fn mean(all: &[Self]) -> Self {
        let of = |field: fn(&Self) -> f64| mean(all.iter().map(field));
        Self {
            validation_loss: of(|one| one.validation_loss),
            move_agreement: of(|one| one.move_agreement),
            calibration_error: of(|one| one.calibration_error),
            quantisation_error: of(|one| one.quantisation_error),
            nodes_per_second: of(|one| one.nodes_per_second),
            ..all[0].clone()
        }
    }
}
