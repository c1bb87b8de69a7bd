//! What the trainer gives an objective to work with.

use std::sync::Arc;

use rand::RngExt;

use super::rewards::Rewards;
use crate::data::Filter;
use crate::eval::Evaluator;
use crate::model::{DEFAULT_SCORE_SCALE, Fade};
use crate::nn::{FeatureBatch, FeatureBatchBuilder, InputSpec};
use crate::search::{LeafCache, PolicyConfig};
use crate::shogi::{PositionState, setup};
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
    /// Whether half of the positions have their colours swapped.
    pub(crate) swap_colors: bool,
    pub(crate) policy: PolicyConfig,
    /// What the policy's searches found as it played the games.
    pub(crate) leaves: Option<Arc<LeafCache>>,
    pub(crate) rewards: Rewards,
}

impl Default for ObjectiveContext {
    fn default() -> Self {
        Self {
            score_scale: DEFAULT_SCORE_SCALE,
            filter: Filter::default(),
            positions_per_game: None,
            mirror: false,
            swap_colors: false,
            policy: PolicyConfig::default(),
            leaves: None,
            rewards: Rewards::default(),
        }
    }
}

/// Changes to a position that leave its value for the side to move as it is.
#[derive(Clone, Copy, Default)]
pub(super) struct Symmetry {
    is_mirrored: bool,
    swaps_colors: bool,
}

/// The batch that [`Objective::prepare`](super::Objective::prepare) fills with positions.
pub struct Batch<'a> {
    features: FeatureBatchBuilder,
    context: &'a ObjectiveContext,
    progress: f64,
    evaluator: Option<&'a dyn Evaluator>,
    /// If the network is a residual: how it fades, and its weight in each position so far.
    pub(crate) fading: Option<(Fade, Vec<f32>)>,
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
        Self { features, context, progress, evaluator, fading: None, random }
    }

    /// Adds a position for the network to score, and returns its row in the outputs.
    ///
    /// If the run mirrors its data, half of the positions have their left and right swapped. For
    /// targets that depend on that, use [`push_as`](Self::push_as).
    pub fn push(&mut self, position: &PositionState) -> usize {
        let symmetry = self.draw_symmetry();
        self.push_under(position, symmetry)
    }

    pub(super) fn draw_symmetry(&mut self) -> Symmetry {
        let is_mirrored = self.draw_mirror();
        Symmetry { is_mirrored, swaps_colors: self.context.swap_colors && self.random.random() }
    }

    pub(super) fn push_under(&mut self, position: &PositionState, symmetry: Symmetry) -> usize {
        if symmetry.swaps_colors {
            return self.push_as(&setup::with_colors_swapped(position), symmetry.is_mirrored);
        }
        self.push_as(position, symmetry.is_mirrored)
    }

    /// Like [`push`](Self::push), and the caller says whether left and right are swapped.
    pub fn push_as(&mut self, position: &PositionState, mirrored: bool) -> usize {
        if let Some((fade, weights)) = &mut self.fading {
            weights.push(fade.weight_at(position.ply));
        }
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
