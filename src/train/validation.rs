//! Held-out positions, and the figures that every learner reports about them.

use std::sync::LazyLock;

use super::run_dir::RunProgress;
use super::{TrainState, ValidationMetrics};
use crate::data::statistics::calibration_bins;
use crate::data::{Record, Sample, sample};
use crate::eval::{self, Evaluator, FloatEvaluator};
use crate::features::Features;
use crate::features::mate::MATE;
use crate::model::Checkpoint;
use crate::nn::{FeatureBatch, download, first_output};
use crate::objective::value::quiet_leaves;
use crate::objective::{Objective, ObjectiveContext, Value};
use crate::shogi::PositionState;
use crate::support::Result;
use crate::support::statistics::mean;

static PIECE_VALUE_STATES: LazyLock<Vec<PositionState>> =
    LazyLock::new(|| sample::positions(60).iter().map(|sample| sample.state).collect());

#[derive(Default)]
pub struct ValidationSet {
    samples: Vec<Sample>,
    /// The samples' targets as they are at the end of training, so that all validations compare.
    targets: Vec<f32>,
    /// Whether a prediction is the score of a quiescence search.
    is_at_leaves: bool,
}

impl ValidationSet {
    pub fn new(value: &Value, context: &ObjectiveContext, held_out: &[Record]) -> Self {
        let mut samples = Vec::new();
        for record in held_out {
            value.extract(record.clone(), context, &mut samples);
        }
        let targets =
            samples.iter().map(|sample| value.target(sample, context.score_scale, 1.0)).collect();
        Self { samples, targets, is_at_leaves: value.quiescence }
    }

    /// Measures the network in training, on its device, about `batch` positions at a time.
    pub fn measure_network(&self, state: &TrainState, batch: usize) -> Result<ValidationMetrics> {
        const MIN_BATCH: usize = 1024;
        let mut log_odds = Vec::new();
        if self.is_at_leaves {
            log_odds = self.log_odds_at_leaves(state.evaluator()?.as_ref(), state.score_scale());
        } else {
            for samples in self.samples.chunks(batch.max(MIN_BATCH)) {
                let positions = samples.iter().map(|sample| &sample.state);
                let features = FeatureBatch::of(state.inputs, state.score_scale(), positions);
                log_odds.extend(download(first_output(state.network.infer(&features)))?);
            }
        }
        let checkpoint = state.layout().map(|_| state.checkpoint()).transpose()?;
        Ok(self.metrics(&log_odds, checkpoint, state.step(), &state.progress))
    }

    /// Measures a model that is not on a device.
    pub fn measure_checkpoint(
        &self,
        checkpoint: &Checkpoint,
        progress: &RunProgress,
    ) -> Result<ValidationMetrics> {
        let log_odds = if self.is_at_leaves {
            self.log_odds_at_leaves(
                eval::from_checkpoint(checkpoint)?.as_ref(),
                checkpoint.score_scale,
            )
        } else {
            let float = FloatEvaluator::new(checkpoint);
            self.samples.iter().map(|sample| float.log_odds(&sample.state)).collect()
        };
        Ok(self.metrics(&log_odds, Some(checkpoint), progress.done, progress))
    }

    fn log_odds_at_leaves(&self, evaluator: &dyn Evaluator, score_scale: f32) -> Vec<f32> {
        let leaves = quiet_leaves(evaluator, &self.samples);
        leaves.iter().map(|(score, _)| score.0 as f32 / score_scale).collect()
    }

    fn metrics(
        &self,
        log_odds: &[f32],
        checkpoint: Option<&Checkpoint>,
        step: u64,
        progress: &RunProgress,
    ) -> ValidationMetrics {
        let predictions =
            || log_odds.iter().map(|&log_odds| 1.0 / (1.0 + f64::from(-log_odds).exp()));
        let targets = || self.targets.iter().map(|&target| f64::from(target));
        let against_results = || {
            let pairs = predictions().zip(&self.samples);
            pairs.filter_map(|(predicted, sample)| {
                Some((predicted, f64::from(sample.outcome?.points())))
            })
        };
        let mean_target = mean(targets()).unwrap_or_default();
        let evaluation =
            checkpoint.filter(|model| model.architecture.features != Features::Dense(&MATE));
        let piece_values =
            |model| eval::piece_values(&mut FloatEvaluator::new(model), &PIECE_VALUE_STATES);
        ValidationMetrics {
            step,
            positions: progress.trained_positions,
            validation_loss: mean(predictions().zip(targets()).map(squared_error)),
            cross_entropy: mean(predictions().zip(targets()).map(cross_entropy)),
            base_loss: mean(targets().map(|target| squared_error((mean_target, target)))),
            result_loss: mean(against_results().map(squared_error)),
            calibration: calibration_bins(against_results()),
            piece_values: evaluation.map(piece_values).unwrap_or_default(),
        }
    }
}

fn squared_error((predicted, target): (f64, f64)) -> f64 {
    (predicted - target).powi(2)
}

fn cross_entropy((predicted, target): (f64, f64)) -> f64 {
    /// A mate that the game missed must not outweigh all else.
    const MIN_PROBABILITY: f64 = 1e-4;
    let term = |predicted: f64, target: f64| -target * predicted.max(MIN_PROBABILITY).ln();
    term(predicted, target) + term(1.0 - predicted, 1.0 - target)
}
