//! Held-out positions, and the figures that every learner reports about them.

use std::sync::LazyLock;

use rayon::prelude::*;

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
use crate::shogi::{Outcome, PositionState, Score, setup};
use crate::support::Result;
use crate::support::statistics::mean;

static PIECE_VALUE_STATES: LazyLock<Vec<PositionState>> =
    LazyLock::new(|| sample::positions(60).iter().map(|sample| sample.state).collect());

#[derive(Default)]
pub struct ValidationSet {
    samples: Vec<Sample>,
    /// The samples' targets as they are at the end of training, so that all validations compare.
    targets: Vec<f32>,
    /// Says how an output becomes a prediction.
    value: Value,
    score_scale: f32,
}

impl ValidationSet {
    pub fn new(value: &Value, context: &ObjectiveContext, held_out: &[Record]) -> Self {
        let mut samples = Vec::new();
        for record in held_out {
            value.extract(record.clone(), context, &mut samples);
        }
        let targets =
            samples.iter().map(|sample| value.target(sample, context.score_scale, 1.0)).collect();
        Self { samples, targets, value: value.clone(), score_scale: context.score_scale }
    }

    /// Measures the network in training, on its device, about `batch` positions at a time. For a
    /// residual it measures the base, which gives the scores.
    pub fn measure_network(&self, state: &TrainState, batch: usize) -> Result<ValidationMetrics> {
        if let Some(base) = &state.base {
            let metrics = self.measure_checkpoint(&base.model, &state.progress)?;
            return Ok(ValidationMetrics { step: state.step(), ..metrics });
        }
        let static_log_odds = self.static_log_odds(state, batch)?;
        let log_odds = if self.value.quiescence {
            &self.log_odds_at_leaves(state.evaluator()?.as_ref(), state.score_scale())
        } else {
            &static_log_odds
        };
        let checkpoint = state.layout().map(|_| state.checkpoint()).transpose()?;
        let mut metrics = self.metrics(log_odds, checkpoint, state.step(), &state.progress);
        metrics.accuracy = self.accuracy(&static_log_odds);
        // A net that does not fit the integers yet, as one from `init` may not, is measured without them.
        if state.is_nnue_or_sfnn()
            && let Ok(evaluator) = state.evaluator()
        {
            self.measure_integers(evaluator.as_ref(), &static_log_odds, &mut metrics);
            if self.value.quiescence {
                // The quiescence search has used the integer net.
                metrics.integer_loss = metrics.validation_loss;
            }
        }
        Ok(metrics)
    }

    fn static_log_odds(&self, state: &TrainState, batch: usize) -> Result<Vec<f32>> {
        const MIN_BATCH: usize = 1024;
        let mut log_odds = Vec::new();
        for samples in self.samples.chunks(batch.max(MIN_BATCH)) {
            let positions = samples.iter().map(|sample| &sample.state);
            let mut features = FeatureBatch::of(state.inputs, state.score_scale(), positions);
            state.round_weights_for(&mut features);
            log_odds.extend(download(first_output(state.network().infer(&features)))?);
        }
        Ok(log_odds)
    }

    /// Adds the figures of the `integer` net, whose float twin gave `log_odds`.
    fn measure_integers(
        &self,
        integer: &dyn Evaluator,
        log_odds: &[f32],
        metrics: &mut ValidationMetrics,
    ) {
        const SAMPLES_PER_JOB: usize = 2048;
        let score_job = |samples: &[Sample]| {
            let mut evaluator = integer.fork();
            let score =
                |sample: &Sample| evaluator.evaluate_afresh(&setup::position_of(&sample.state));
            samples.iter().map(score).collect::<Vec<_>>()
        };
        let scores: Vec<Score> =
            self.samples.par_chunks(SAMPLES_PER_JOB).flat_map_iter(score_job).collect();
        let integer_log_odds: Vec<f32> =
            scores.iter().map(|score| score.0 as f32 / self.score_scale).collect();
        let differences = || {
            let pairs = integer_log_odds.iter().zip(log_odds);
            pairs.map(|(integer, float)| f64::from((integer - float) * self.score_scale))
        };
        let bias = mean(differences());
        let variance =
            bias.and_then(|bias| mean(differences().map(|difference| (difference - bias).powi(2))));
        metrics.integer_accuracy = self.accuracy(&integer_log_odds);
        metrics.integer_loss =
            mean(self.predictions(&integer_log_odds).zip(self.targets()).map(squared_error));
        metrics.integer_bias = bias;
        metrics.integer_spread = variance.map(f64::sqrt);
    }

    fn predictions(&self, log_odds: &[f32]) -> impl Iterator<Item = f64> {
        log_odds.iter().map(|&log_odds| self.value.prediction(log_odds, self.score_scale))
    }

    fn targets(&self) -> impl Iterator<Item = f64> {
        self.targets.iter().map(|&target| f64::from(target))
    }

    /// An output of 0 counts as naming the side to move, as in the other trainers.
    fn accuracy(&self, log_odds: &[f32]) -> Option<f64> {
        let is_correct = |(&log_odds, sample): (&f32, &Sample)| {
            let outcome = sample.outcome.filter(|&outcome| outcome != Outcome::Draw)?;
            Some(f64::from((log_odds >= 0.0) == (outcome == Outcome::Win)))
        };
        mean(log_odds.iter().zip(&self.samples).filter_map(is_correct))
    }

    /// Measures a model that is not on a device.
    pub fn measure_checkpoint(
        &self,
        checkpoint: &Checkpoint,
        progress: &RunProgress,
    ) -> Result<ValidationMetrics> {
        let log_odds = if self.value.quiescence {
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
        let predictions = || self.predictions(log_odds);
        let targets = || self.targets();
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
            accuracy: self.accuracy(log_odds),
            calibration: calibration_bins(against_results()),
            piece_values: evaluation.map(piece_values).unwrap_or_default(),
            ..ValidationMetrics::default()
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
