//! What a recipe trains on, and what it depends on.

use super::{Method, Recipe};
use crate::features::Features;
use crate::model::DEFAULT_MODEL;
use crate::objective::Players;
use crate::play::model_of_player;

impl Recipe {
    /// Whether the recipe can learn only from data that exists already.
    pub fn needs_data(&self) -> bool {
        self.trees.is_some() || self.objective.method() != Method::Gradient
    }

    /// Whether the recipe can learn only from games that the trainer plays itself.
    pub fn needs_own_games(&self) -> bool {
        self.objective.needs().players != Players::Anyone
    }

    /// Whether anything is trained toward the blend of score and result.
    pub fn trains_on_values(&self) -> bool {
        self.objective.uses("result_weight") || self.trees.is_some()
    }

    /// Whether `data.filter` decides what is trained on.
    pub(super) fn filters_positions(&self) -> bool {
        !self.objective.needs().ignores_filter || self.trees.is_some()
    }

    /// Whether the weights depend on the search, even on given data.
    pub fn searches_in_training(&self) -> bool {
        self.objective.needs().search
            || self.objective.method() == Method::MatePrediction
            || self.trees.is_some()
    }

    /// Whether a run of it plays against the built-in net.
    pub fn plays_builtin(&self) -> bool {
        let tester = (self.selfplay.test_games > 0).then_some(&self.selfplay.test_opponent);
        let mut opponents = self.selfplay.opponent.iter().chain(tester);
        opponents.any(|name| model_of_player(name) == DEFAULT_MODEL)
    }

    /// Whether the features are for Black, and not for the side to move.
    pub(super) fn tells_colors_apart(&self) -> bool {
        matches!(self.model.features, Features::Dense(set) if !set.is_for_mover)
    }

    /// Whether the tests of a run play the model beneath its residual.
    pub fn tests_against_base(&self) -> bool {
        self.residual.is_some() && self.selfplay.test_opponent == "base"
    }
}
