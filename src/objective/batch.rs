//! What the trainer gives an objective to work with.

use rand::RngExt;

use super::rewards::Rewards;
use crate::data::Filter;
use crate::eval::Evaluator;
use crate::model::DEFAULT_SCORE_SCALE;
use crate::nn::{FeatureBatch, FeatureBatchBuilder, InputSpec};
use crate::search::PolicyConfig;
use crate::shogi::PositionState;
use crate::support::random::Random;

/// The settings of a run that every objective may need.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct ObjectiveContext {
    /// The score that multiplies the odds of winning by e; see [`Score::win_rate`](crate::Score::win_rate).
    pub score_scale: f32,
    /// Which positions the user wants to train on.
    pub filter: Filter,
    pub(crate) positions_per_game: Option<usize>,
    /// Whether half of the positions are mirrored.
    pub(crate) mirror: bool,
    pub(crate) policy: PolicyConfig,
    pub(crate) rewards: Rewards,
}

impl Default for ObjectiveContext {
    fn default() -> Self {
        Self {
            score_scale: DEFAULT_SCORE_SCALE,
            filter: Filter::default(),
            positions_per_game: None,
            mirror: false,
            policy: PolicyConfig::default(),
            rewards: Rewards::default(),
        }
    }
}

/// The batch that [`Objective::prepare`](super::Objective::prepare) fills with positions.
pub struct Batch<'a> {
    features: FeatureBatchBuilder,
    context: &'a ObjectiveContext,
    progress: f64,
    evaluator: Option<&'a dyn Evaluator>,
    /// Depends only on the run's seed and the step.
    pub(super) random: Random,
}

impl<'a> Batch<'a> {
    /// An empty batch, with room for `capacity` positions.
    pub(crate) fn new(
        inputs: InputSpec,
        capacity: usize,
        context: &'a ObjectiveContext,
        progress: f64,
        evaluator: Option<&'a dyn Evaluator>,
        random: Random,
    ) -> Self {
        let features = FeatureBatchBuilder::new(inputs, context.score_scale, capacity);
        Self { features, context, progress, evaluator, random }
    }

    /// Adds a position for the network to score, and returns its row in the outputs.
    ///
    /// If the run mirrors its data, half of the positions have their left and right swapped. For
    /// targets that depend on that, use [`push_as`](Self::push_as).
    pub fn push(&mut self, position: &PositionState) -> usize {
        let mirrored = self.draw_mirror();
        self.push_as(position, mirrored)
    }

    /// Like [`push`](Self::push), and the caller says whether left and right are swapped.
    pub fn push_as(&mut self, position: &PositionState, mirrored: bool) -> usize {
        self.features.push(position, mirrored);
        self.features.positions() - 1
    }

    /// True half of the time if the run mirrors its data, and otherwise never.
    pub fn draw_mirror(&mut self) -> bool {
        self.context.mirror && self.random.random()
    }

    /// A random number from 0 up to 1. A resumed run draws the same numbers as an unbroken one.
    pub fn draw_uniform(&mut self) -> f64 {
        self.random.random()
    }

    /// The settings of the run.
    pub fn context(&self) -> &'a ObjectiveContext {
        self.context
    }

    /// How far training has come, from 0 to 1.
    pub fn progress(&self) -> f64 {
        self.progress
    }

    /// Recent weights of the network, if the objective [needs a search](super::Needs::search).
    pub fn evaluator(&self) -> Option<&'a dyn Evaluator> {
        self.evaluator
    }

    pub(crate) fn finish(self) -> FeatureBatch {
        self.features.finish()
    }
}
