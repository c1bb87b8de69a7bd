//! The value objective: the predicted probability of winning, against a blend of the game's result
//! and the search's score. Validation measures every model by it.

use burn::tensor::Tensor;
use burn::tensor::activation::{log_sigmoid, relu};
use garde::Validate;
use rand::seq::SliceRandom;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Batch, Needs, Objective, ObjectiveContext, WinRateModel};
use crate::data::{Record, Sample};
use crate::eval::Evaluator;
use crate::nn::{first_output, kernels, upload};
use crate::search::{Branch, Searcher};
use crate::shogi::{PositionState, Score};
use crate::support::random;
use crate::support::ranges::{self, within};

/// Trains the first output toward a blend of the game's result and the search's score.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(default)]
#[garde(allow_unvalidated)]
#[non_exhaustive]
pub struct Value {
    /// The game's result makes this fraction of the target, and the search's score the rest.
    #[garde(custom(within(0.0..=1.0)))]
    pub result_weight: f64,
    /// If set, the result's weight moves in a straight line to this in the course of training.
    #[garde(inner(custom(within(0.0..=1.0))))]
    pub final_result_weight: Option<f64>,
    /// How far the later scores of a game stand in for a position's own: the λ of a λ-return.
    #[garde(custom(within(0.0..=1.0)))]
    pub score_lambda: f64,
    /// How a prediction is set against its target.
    pub loss: Loss,
    /// The settings of [`Loss::Wrm`].
    #[garde(dive)]
    pub wrm: WinRateModel,
    /// Trains at the leaf of a quiescence search under recent weights, not at the position itself.
    pub quiescence: bool,
}

/// The loss functions of [`Value`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Loss {
    /// The squared error of the probability.
    #[default]
    Squared,
    /// Binary cross-entropy.
    CrossEntropy,
    /// With weight decay, a soft-margin support vector machine.
    Hinge,
    /// A power of the error in win rate, by the [`WinRateModel`].
    Wrm,
}

/// What [`Value`] wants the network to say about a batch.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ValueTargets {
    /// For each pushed position, the probability that the side to move wins.
    pub probabilities: Vec<f32>,
    score_scale: f32,
}

impl Default for Value {
    fn default() -> Self {
        Self {
            result_weight: 0.5,
            final_result_weight: None,
            score_lambda: 0.0,
            loss: Loss::default(),
            wrm: WinRateModel::default(),
            quiescence: false,
        }
    }
}

/// The leaf of a sample's quiescence search. All is for the side to move at the leaf.
pub struct LeafSample {
    pub state: PositionState,
    /// The probability of winning that it should be given.
    pub target: f32,
    /// The score that the search gave it.
    pub score: Score,
}

/// The score and the leaf of each sample's quiescence search, whatever the number of threads.
pub fn quiet_leaves(evaluator: &dyn Evaluator, samples: &[Sample]) -> Vec<(Score, Branch)> {
    const SAMPLES_PER_JOB: usize = 1024;
    let search = |samples: &[Sample]| {
        let mut searcher = Searcher::for_quiescence(evaluator).expect("the hash table is small");
        searcher.quiet_leaves(samples.iter().map(|sample| &sample.state))
    };
    samples.par_chunks(SAMPLES_PER_JOB).flat_map_iter(search).collect()
}

impl Value {
    /// The result's weight when training has come as far as `progress`, from 0 to 1.
    pub(crate) fn result_weight_at(&self, progress: f64) -> f32 {
        let end = self.final_result_weight.unwrap_or(self.result_weight);
        (self.result_weight + progress * (end - self.result_weight)) as f32
    }

    /// The probability of winning that `sample` should be given, when training has come as far as
    /// `progress`, from 0 to 1. A sample that lacks its score or its result is judged by the other.
    pub fn target(&self, sample: &Sample, score_scale: f32, progress: f64) -> f32 {
        let by_score = sample.score.map(|score| match self.loss {
            Loss::Wrm => self.wrm.target(score.0.into()) as f32,
            _ => score.win_rate(score_scale),
        });
        let by_result = sample.outcome.map(|outcome| outcome.points());
        match (by_score, by_result) {
            (Some(score), Some(result)) => {
                score + self.result_weight_at(progress) * (result - score)
            }
            (only, None) | (None, only) => only.unwrap_or(0.5),
        }
    }

    /// The probability of winning that the network means by `output`.
    pub(crate) fn prediction(&self, output: f32, score_scale: f32) -> f64 {
        match self.loss {
            Loss::Wrm => self.wrm.prediction(f64::from(output * score_scale)),
            _ => 1.0 / (1.0 + f64::from(-output).exp()),
        }
    }

    /// The quiescence leaves of `samples`, without those where the search finds a mate.
    pub(crate) fn leaf_samples(
        &self,
        evaluator: &dyn Evaluator,
        samples: &[Sample],
        score_scale: f32,
        progress: f64,
    ) -> Vec<LeafSample> {
        let at_leaf = |((score, leaf), sample): ((Score, Branch), &Sample)| {
            let Branch::Leaf(state, sign) = leaf else { return None };
            let target = 0.5 + sign * (self.target(sample, score_scale, progress) - 0.5);
            Some(LeafSample { state, target, score: Score(sign as i32 * score.0) })
        };
        quiet_leaves(evaluator, samples).into_iter().zip(samples).filter_map(at_leaf).collect()
    }

    /// Blends each score with those after it. That sees further than a search, with less noise than
    /// the result. The chain breaks wherever a position does not follow from the one before.
    fn apply_lambda_returns(&self, samples: &mut [Sample], score_scale: f32) {
        for index in (1..samples.len()).rev() {
            let next = samples[index];
            let sample = &mut samples[index - 1];
            if let Some((own, later)) = sample.score.zip(next.score)
                && next.follows(sample)
            {
                let own = own.win_rate(score_scale);
                let later = (-later).win_rate(score_scale);
                let blend = own + self.score_lambda as f32 * (later - own);
                sample.score = Some(Score::from_win_rate(blend, score_scale));
            }
        }
    }
}

impl Objective for Value {
    type Item = Sample;
    type Targets = ValueTargets;

    fn extract(&self, record: Record, context: &ObjectiveContext, items: &mut Vec<Sample>) {
        let thinning = context.positions_per_game.map(|count| (count, record.fingerprint()));
        let mut samples = record.into_samples();
        if self.score_lambda > 0.0 {
            self.apply_lambda_returns(&mut samples, context.score_scale);
        }
        let first = items.len();
        let is_labelled = |sample: &Sample| sample.score.is_some() || sample.outcome.is_some();
        items.extend(
            samples
                .into_iter()
                .filter(|sample| is_labelled(sample) && context.filter.keeps(sample)),
        );
        if let Some((count, game)) = thinning {
            items[first..].shuffle(&mut random::stream(game, "positions of a game", 0));
            items.truncate(first + count);
        }
    }

    fn prepare(&self, samples: &[Sample], batch: &mut Batch) -> ValueTargets {
        let score_scale = batch.context().score_scale;
        let progress = batch.progress();
        let leaves = match batch.evaluator().filter(|_| self.quiescence) {
            Some(evaluator) => self.leaf_samples(evaluator, samples, score_scale, progress),
            None => Vec::new(),
        };
        let mut targets = Vec::with_capacity(samples.len());
        if leaves.is_empty() {
            for sample in samples {
                batch.push(&sample.state);
                targets.push(self.target(sample, score_scale, progress));
            }
        }
        // Batches have one size, so other leaves stand in for the mates.
        for leaf in leaves.iter().cycle().take(samples.len()) {
            batch.push(&leaf.state);
            targets.push(leaf.target);
        }
        ValueTargets { probabilities: targets, score_scale }
    }

    fn loss(&self, outputs: Tensor<2>, targets: &ValueTargets) -> Tensor<1> {
        self.add_loss(None, outputs, targets)
    }

    fn add_loss(
        &self,
        total: Option<Tensor<1>>,
        outputs: Tensor<2>,
        targets: &ValueTargets,
    ) -> Tensor<1> {
        let log_odds = first_output(outputs);
        let ValueTargets { probabilities, score_scale } = targets;
        let count = probabilities.len();
        let device = log_odds.device();
        let total = total.unwrap_or_else(|| Tensor::zeros([count], &device));
        let targets = upload(probabilities.clone(), [count], &device);
        let weight = 1.0 / count as f32;
        let losses = match self.loss {
            Loss::Squared => return kernels::add_squared_error(total, log_odds, targets, weight),
            Loss::Wrm => {
                let error = self.wrm.error(*score_scale, weight);
                return kernels::add_win_rate_error(total, log_odds, targets, error);
            }
            Loss::CrossEntropy => (-targets + 1.0) * log_odds.clone() - log_sigmoid(log_odds),
            Loss::Hinge => relu((targets * -2.0 + 1.0) * log_odds + 1.0),
        };
        total + losses * weight
    }

    fn needs(&self) -> Needs {
        Needs { search: self.quiescence, ..Needs::default() }
    }

    fn ignores(&self, key: &str) -> bool {
        key == "wrm" && self.loss != Loss::Wrm
    }

    fn check(&self) -> Result<(), String> {
        ranges::check(self)
    }
}
