//! The settings of the training loop.

use std::path::PathBuf;
use std::sync::Arc;

use garde::Validate;
use serde::{Deserialize, Serialize};

use super::{OptimizerConfig, OptimizerKind};
use crate::data::Filter;
use crate::model::DEFAULT_SCORE_SCALE;
use crate::nn::{Precision, StepShape};
use crate::objective::rewards::Rewards;
use crate::objective::{ObjectiveContext, Value};
use crate::search::{LeafCache, PolicyConfig};
use crate::shogi::MAX_GAME_MOVES;
use crate::support::ranges::{MANY, within};

/// How a [`Trainer`](super::Trainer) trains. Start from the default, which is a recipe's, and set fields.
#[derive(Clone, Debug, Validate)]
#[garde(allow_unvalidated)]
#[non_exhaustive]
pub struct TrainConfig {
    /// The batch size, the learning rate and its schedule.
    #[garde(dive)]
    pub optimizer: OptimizerConfig,
    /// Which data is trained on, and which is held out.
    #[garde(dive)]
    pub data: DataConfig,
    /// Decides the order of the data, and all that an objective draws.
    pub seed: u64,
    /// Whether half of the positions have their left and right swapped.
    pub mirror: bool,
    /// The score that multiplies the odds of winning by e.
    #[garde(custom(within(1.0..=1e6)))]
    pub score_scale: f32,
    /// The length of the schedule, in passes over the data.
    #[garde(custom(within(1e-6..=1e6)))]
    pub epochs: f64,
    /// The length of the schedule in steps, which overrides `epochs`.
    #[garde(inner(custom(within(0..=MANY))))]
    pub steps: Option<u64>,
    /// Over this last fraction of the schedule, a built-in NNUE trains with its weights rounded as
    /// the engine has them.
    #[garde(custom(within(0.0..=1.0)))]
    pub rounding_fraction: f64,
    /// The floats that a feature transformer on a built-in feature set is read as.
    pub precision: Precision,
    /// Pauses after this step, and leaves the schedule as it is.
    pub stop_after: Option<u64>,
    /// The targets that held-out positions are measured against, or `None` for no validation. It takes
    /// the network's first output for the log-odds of winning.
    #[garde(dive)]
    pub validation: Option<Value>,
    /// The steps between two validations. By default there are ten in all, or more in a long run.
    #[garde(inner(custom(within(1..=MANY))))]
    pub validate_every: Option<u64>,
    /// Which weights a run folder keeps as its model.
    pub keep: Keep,
    /// If set, a run folder also keeps the weights after every this many steps, in `steps/`.
    #[garde(inner(custom(within(1..=MANY))))]
    pub checkpoint_every: Option<u64>,
    /// Whether an objective that searches gets new weights after every `validate_every` steps. If not,
    /// it keeps those that the schedule began with.
    pub(crate) refreshes_search_weights: bool,
    pub(crate) swap_colors: bool,
    pub(crate) policy: PolicyConfig,
    pub(crate) leaves: Option<Arc<LeafCache>>,
    pub(crate) rewards: Rewards,
}

impl Default for TrainConfig {
    fn default() -> Self {
        Self {
            optimizer: OptimizerConfig::default(),
            data: DataConfig::default(),
            seed: 0,
            mirror: true,
            score_scale: DEFAULT_SCORE_SCALE,
            epochs: 10.0,
            steps: None,
            rounding_fraction: 0.0,
            precision: Precision::Full,
            stop_after: None,
            validation: Some(Value::default()),
            validate_every: None,
            keep: Keep::Best,
            checkpoint_every: None,
            refreshes_search_weights: true,
            swap_colors: false,
            policy: PolicyConfig::default(),
            leaves: None,
            rewards: Rewards::default(),
        }
    }
}

impl TrainConfig {
    /// The shape of a step on so many `positions`.
    pub(crate) fn step_shape(&self, positions: usize) -> StepShape {
        StepShape {
            positions,
            has_slow_weights: self.optimizer.kind == OptimizerKind::Ranger,
            precision: self.precision,
            rounds: self.rounding_fraction > 0.0,
        }
    }

    /// Whether the step number `index`, counted from 0 in a schedule of `total_steps`, rounds its weights.
    pub(crate) fn rounds_at(&self, index: u64, total_steps: u64) -> bool {
        (total_steps - index) as f64 <= (self.rounding_fraction * total_steps as f64).ceil()
    }

    /// Whether a checkpoint is kept when `done` of the schedule's `total_steps` are finished.
    pub(crate) fn keeps_checkpoint_at(&self, done: u64, total_steps: u64) -> bool {
        self.checkpoint_every.is_some_and(|every| done.is_multiple_of(every) || done == total_steps)
    }

    /// What objectives are told. `score_scale` is the run's, which a resumed run has from its state.
    pub(crate) fn objective_context(&self, score_scale: f32) -> ObjectiveContext {
        ObjectiveContext {
            score_scale,
            filter: self.data.filter.clone(),
            positions_per_game: self.data.positions_per_game,
            mirror: self.mirror,
            swap_colors: self.swap_colors,
            policy: self.policy,
            leaves: self.leaves.clone(),
            rewards: self.rewards.clone(),
        }
    }
}

/// Which of the validated weights become a run's model.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Keep {
    /// The weights with the lowest validation loss.
    Best,
    /// The latest weights.
    Last,
}

/// How data is split, filtered and shuffled: a recipe's `[data]` table.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, Validate)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct DataConfig {
    /// Files, folders or glob patterns to validate on. If there are any, no games are held out.
    #[garde(skip)]
    pub validation: Vec<PathBuf>,
    /// The fraction of the games that is held out.
    #[serde(alias = "validation_share")]
    #[garde(custom(within(0.0..=0.5)))]
    pub validation_fraction: f64,
    /// About how many held-out positions validation uses, at most.
    #[garde(custom(within(1..=10_000_000)))]
    pub validation_positions: u64,
    /// The memory for shuffling, in MiB. Data of any size streams through it.
    #[garde(custom(within(1..=1 << 22)))]
    pub memory_mb: u64,
    /// [`Value`] keeps only this many positions of each game, drawn by the game's content.
    #[garde(inner(custom(within(1..=MAX_GAME_MOVES))))]
    pub positions_per_game: Option<usize>,
    /// Which positions are kept.
    #[garde(skip)]
    pub filter: Filter,
}

impl Default for DataConfig {
    fn default() -> Self {
        Self {
            validation: Vec::new(),
            validation_fraction: 0.05,
            validation_positions: 50_000,
            memory_mb: 512,
            positions_per_game: None,
            filter: Filter::default(),
        }
    }
}
