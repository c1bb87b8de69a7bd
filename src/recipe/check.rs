//! The values that a recipe's keys may take.

use std::fmt::Debug;
use std::ops::RangeInclusive;

use super::{GoalKind, Loss, MAX_BATCH, Recipe, ScoreScale};
use crate::features::Features;
use crate::features::mate::MATE;
use crate::model::{Network, Tree};

use crate::search::Horizon;
use crate::shogi::MAX_GAME_MOVES;

/// A key that is not set passes.
fn within<T: PartialOrd + Debug>(
    key: &str,
    value: impl Into<Option<T>>,
    range: RangeInclusive<T>,
) -> Result<(), String> {
    match value.into().filter(|value| !range.contains(value)) {
        Some(value) => {
            Err(format!("{key} is {value:?}; use {:?} to {:?}", range.start(), range.end()))
        }
        None => Ok(()),
    }
}

impl Recipe {
    pub(super) fn check(&self) -> Result<(), String> {
        const MANY: u64 = 1_000_000_000_000;
        let Self { objective, policy, rewards, optimizer, training, data, selfplay, .. } = self;
        self.model.check()?;
        within("objective.result_weight", objective.result_weight, 0.0..=1.0)?;
        within("objective.final_result_weight", objective.final_result_weight, 0.0..=1.0)?;
        within("objective.foresight", objective.foresight, 0.0..=1.0)?;
        if let ScoreScale::Fixed(scale) = objective.score_scale {
            within("objective.score_scale", scale, 10.0..=20_000.0)?;
        }
        within("objective.td_lambda", objective.td_lambda, 0.0..=1.0)?;
        within("objective.discount", objective.discount, 0.0..=1.0)?;
        within("objective.nodes", objective.nodes, 1..=MANY)?;
        within("objective.positions_per_game", objective.positions_per_game, 1..=MAX_GAME_MOVES)?;
        within("objective.alpha", objective.alpha, 0.0..=1e6)?;
        within("objective.beta", objective.beta, 0.0..=1e6)?;
        within("policy.temperature", policy.temperature, 0.1..=1e5)?;
        within("policy.final_temperature", policy.final_temperature, 0.1..=1e5)?;
        within("policy.cooling", policy.cooling, 0.01..=1.0)?;
        // An expectation visits every leaf.
        within(
            "policy.depth",
            policy.depth,
            0..=if self.horizon_in(1).expects { 1 } else { Horizon::MAX_DEPTH },
        )?;
        within("rewards.result", rewards.result, 0.0..=1e3)?;
        within("rewards.capture", rewards.capture, -1e3..=1e3)?;
        for style in &rewards.styles {
            within("rewards.styles.reward", style.reward, -1e3..=1e3)?;
            within("the number of rewards.styles.pieces", style.pieces.len(), 1..=40)?;
        }
        within("optimizer.feature_rate", optimizer.feature_rate, 0.0..=1.0)?;
        within("selfplay.contempt", selfplay.contempt, 0..=10_000)?;
        within("optimizer.learning_rate", optimizer.learning_rate, 1e-12..=1.0)?;
        within("optimizer.final_rate_share", optimizer.final_rate_share, 0.0..=1.0)?;
        within("optimizer.batch", optimizer.batch, 1..=MAX_BATCH)?;
        within("optimizer.weight_decay", optimizer.weight_decay, 0.0..=1.0)?;
        within("optimizer.beta1", optimizer.beta1, 0.0..=0.9999)?;
        within("optimizer.beta2", optimizer.beta2, 0.0..=0.999_999)?;
        within("training.seed", training.seed, 0..=i64::MAX as u64)?;
        within("training.epochs", training.epochs, 1e-6..=1e6)?;
        within("training.steps", training.steps, 0..=MANY)?;
        within("training.validate_every", training.validate_every, 1..=MANY)?;
        within("data.validation_share", data.validation_share, 0.0..=0.5)?;
        within("data.validation_positions", data.validation_positions, 1..=10_000_000)?;
        within("data.memory_mb", data.memory_mb, 1..=1 << 22)?;
        within("selfplay.generations", selfplay.generations, 1..=MANY)?;
        within("selfplay.minutes", selfplay.minutes, 0.001..=1e7)?;
        within("selfplay.games", selfplay.games, 1..=1_000_000_000)?;
        within("selfplay.growth", selfplay.growth, 1.0..=10.0)?;
        within("selfplay.nodes", selfplay.nodes, 1..=MANY)?;
        within("selfplay.opponent_nodes", selfplay.opponent_nodes, 1..=MANY)?;
        within("selfplay.window", selfplay.window, 1..=MANY)?;
        within("selfplay.epochs", selfplay.epochs, 1e-6..=1e6)?;
        within("selfplay.random_moves", selfplay.random_moves, 0.0..=0.9)?;
        within("selfplay.max_moves", selfplay.max_moves, 1..=MAX_GAME_MOVES as u16)?;
        within("selfplay.resign_score", selfplay.resign_score, 1..=32_000)?;
        within("selfplay.test_nodes", selfplay.test_nodes, 1..=MANY)?;
        within("data.positions_per_game", data.positions_per_game, 1..=MAX_GAME_MOVES)?;
        if let Some(regression) = &self.regression {
            within("regression.iterations", regression.iterations, 0..=MANY)?;
            within("regression.nudge", regression.nudge, 1e-3..=1.0)?;
            within("regression.decay", regression.decay, 0.01..=1.0)?;
            within("regression.margin", regression.margin, 0.0..=1.0)?;
        }
        if let Some(trees) = &self.trees {
            within("trees.count", trees.count, 1..=10_000)?;
            within("trees.depth", trees.depth, 1..=Tree::MAX_DEPTH)?;
            within("trees.sample", trees.sample, 1..=100_000_000)?;
            within("trees.tuning_steps", trees.tuning_steps, 0..=10_000)?;
            within("trees.shrinkage", trees.shrinkage, 1e-3..=1.0)?;
            within("trees.regularization", trees.regularization, 0.0..=1e9)?;
            within("trees.patience", trees.patience, 1..=MANY)?;
        }
        self.check_combination()
    }

    fn check_combination(&self) -> Result<(), String> {
        const MAX_POSITIONS_PER_STEP: usize = 1 << 21;
        let Self { objective, rewards, selfplay, .. } = self;
        let problem = if objective.follows_policy()
            && (selfplay.window > 1 || selfplay.overlap == Some(true))
        {
            "a policy gradient needs games from the current weights; set selfplay.window = 1, without selfplay.overlap"
        } else if objective.imitates_opponent()
            && (selfplay.opponent.is_none() || objective.follows_policy())
        {
            "objective.teacher = \"opponent\" needs selfplay.opponent, and the kind \"supervised\""
        } else if !objective.follows_policy()
            && (rewards.capture != 0.0 || rewards.styles.iter().any(|style| style.reward != 0.0))
        {
            "only a policy gradient can learn from [rewards]; use the objective.kind pgleaf, pg-expectation or vaps"
        } else if objective.kind != GoalKind::Value && objective.quiescence {
            "objective.quiescence is for the kind \"value\"; the kind \"tdleaf\" also trains at leaves"
        } else if (objective.kind == GoalKind::Mate)
            != (self.model.features == Features::Dense(&MATE))
            && objective.kind != GoalKind::Value
        {
            "objective.kind = \"mate\" and model.features = \"mate\" belong together; start from the recipe mate-net"
        } else if objective.kind == GoalKind::Mate && self.trees.is_some() {
            "trees correct an evaluation, not a mate predictor; leave out [trees]"
        } else if objective.kind.takes_whole_games() && objective.loss != Loss::Squared {
            "this objective.kind has a loss of its own; leave out objective.loss"
        } else if objective.kind == GoalKind::Regression
            && (self.model.network != (Network::Linear {}) || self.model.features.table().is_some())
        {
            "regression fits a few weights; set model.network = { kind = \"linear\" } and model.features to hands, v1, v2 or v3"
        } else if objective.kind.takes_whole_games()
            && self.positions_per_step() > MAX_POSITIONS_PER_STEP
        {
            "this objective counts optimizer.batch in games, and that many do not fit in a step; try 16"
        } else {
            return Ok(());
        };
        Err(problem.into())
    }
}
