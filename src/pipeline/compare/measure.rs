//! What can be said of one model without an opponent.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::data::Sample;
use crate::data::statistics::{Bin, Calibration, calibration_bins};
use crate::eval::{self, Evaluator, FloatEvaluator};
use crate::features::BucketRule;
use crate::model::{Checkpoint, DEFAULT_SCORE_SCALE, Model, NnbinOptions};
use crate::search::{self, PolicyConfig, Searcher};
use crate::shogi::{Score, setup};
use crate::support::statistics::mean_or_zero;
use crate::support::{Error, ProgressMonitor, Result};

const POSITIONS_FOR_AGREEMENT: usize = 2000;
const SEARCH_DEPTH: u32 = 6;

/// A model's size, speed and accuracy on held-out positions.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Measures {
    pub parameters: u64,
    /// The mean squared error of the predicted probability of winning, against results alone.
    pub validation_loss: f64,
    /// How often the move with the best quiescence score is the recorded one.
    pub move_agreement: f64,
    /// The mean gap between predicted and observed probabilities, over ten bins.
    pub calibration_error: f64,
    /// The mean difference between the integer and the float score.
    pub quantisation_error: f64,
    pub nodes_per_second: f64,
    pub calibration: Vec<Bin>,
}

impl Measures {
    /// Measures the model at `path` on `samples`, each of which must have a result.
    pub fn of(
        path: &Path,
        buckets: Option<BucketRule>,
        samples: &[Sample],
        monitor: &dyn ProgressMonitor,
    ) -> Result<Self> {
        let model = Model::open_with(path, NnbinOptions { buckets, fv_scale: None })?;
        let mut evaluator =
            eval::from_model(&model).map_err(|problem| Error::file(path, problem))?;
        let rescored =
            |sample: &Sample| Sample { score: Some(score(evaluator.as_mut(), sample)), ..*sample };
        let scored: Vec<Sample> = samples.iter().map(rescored).collect();
        let scale = match &model {
            Model::Material => DEFAULT_SCORE_SCALE,
            Model::Checkpoint(checkpoint) => checkpoint.score_scale,
            // An nn.bin does not record the scale that it was trained at.
            Model::Quantized(_) => fitted_scale(&scored),
        };
        let checkpoint = model.into_checkpoint();
        let predictions = predictions(&scored, scale);
        let errors = predictions.iter().map(|(predicted, result)| (predicted - result).powi(2));
        let calibration = calibration_bins(predictions.iter().copied());
        let gaps =
            calibration.iter().map(|bin| (bin.predicted - bin.observed).abs() * bin.count as f64);

        let subset =
            || samples.iter().step_by(samples.len().div_ceil(POSITIONS_FOR_AGREEMENT).max(1));
        let quantisation_error = checkpoint
            .as_ref()
            .map_or(0.0, |checkpoint| quantisation_error(evaluator.as_mut(), checkpoint, subset()));
        let mut searcher = Searcher::new(evaluator.as_ref(), 1 << 20, 1)?;
        let move_agreement =
            mean_or_zero(subset().filter_map(|sample| agreement(&mut searcher, sample)));
        let (nodes, time, _) = search::bench::run(evaluator.as_ref(), SEARCH_DEPTH, monitor)?;
        Ok(Self {
            parameters: checkpoint.map_or(0, |checkpoint| checkpoint.parameters()),
            validation_loss: mean_or_zero(errors),
            move_agreement,
            calibration_error: gaps.sum::<f64>() / predictions.len() as f64,
            quantisation_error,
            nodes_per_second: (nodes as f64 / time.as_secs_f64()).round(),
            calibration,
        })
    }

    /// The mean over the seeds of one candidate. The calibration curve is the first seed's.
    pub fn mean(all: &[Self]) -> Self {
        let of = |field: fn(&Self) -> f64| mean_or_zero(all.iter().map(field));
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

/// The predicted probability of winning and the result, for each of the `scored` samples.
fn predictions(scored: &[Sample], scale: f32) -> Vec<(f64, f64)> {
    let pair = |sample: &Sample| {
        Some((sample.score?.win_rate(scale).into(), sample.outcome?.points().into()))
    };
    scored.iter().filter_map(pair).collect()
}

/// The scale under which the scores of the `scored` samples predict their results best.
fn fitted_scale(scored: &[Sample]) -> f32 {
    let mut calibration = Calibration::default();
    for sample in scored {
        calibration.add(sample);
    }
    calibration.fitted_scale().unwrap_or(DEFAULT_SCORE_SCALE)
}

fn score(evaluator: &mut dyn Evaluator, sample: &Sample) -> Score {
    evaluator.evaluate_afresh(&setup::position_of(&sample.state))
}

/// The mean difference between the scores of `integer` and those of `checkpoint` in floats.
fn quantisation_error<'a>(
    integer: &mut dyn Evaluator,
    checkpoint: &Checkpoint,
    samples: impl Iterator<Item = &'a Sample>,
) -> f64 {
    let mut float = FloatEvaluator::new(checkpoint);
    mean_or_zero(samples.map(|sample| {
        let difference = score(integer, sample).0 - score(&mut float, sample).0;
        difference.abs().into()
    }))
}

/// The probability that the recorded move is chosen, if ties for the best score are broken at
/// random. `None` if the sample has no legal move recorded.
fn agreement(searcher: &mut Searcher, sample: &Sample) -> Option<f64> {
    let policy = PolicyConfig::default().without_window();
    let options = searcher.move_values(&setup::position_of(&sample.state), policy, &[]);
    let index = options.index_of(sample.mv)?;
    let played = options.values[index];
    let is_best = options.values.iter().all(|&value| value <= played);
    let ties = options.values.iter().filter(|&&value| value == played).count();
    Some(f64::from(is_best) / ties as f64)
}
