//! Checks what a recipe needs against what its data provides.

use tracing::warn;

use super::Recipe;
use crate::data::Contents;
use crate::features::Features;
use crate::shogi::{PositionState, setup};

const SCORE_LAMBDA: &str = "objective.score_lambda, also called objective.foresight,";
const NO_PLY: &str = "have no ply, as in HCPE";
const NO_SCORE: &str = "have no score";
const SHUFFLED: &str = "are not in the order of their games";

impl Recipe {
    /// Warns of each key that needs something which the data lacks.
    pub fn warn_about_data(&self, contents: &Contents) {
        let lacking =
            |is_needed: bool, count: u64| contents.describe_fraction(count).filter(|_| is_needed);
        let filter =
            if self.filters_positions() { self.data.filter.clone() } else { Default::default() };
        let blends_scores =
            self.trains_on_values() && self.objective.value_targets().score_lambda > 0.0;
        let thins_games = self.trains_on_values() && self.data.positions_per_game.is_some();
        for (key, is_used, count, lack) in [
            ("data.filter.min_ply", filter.min_ply > 0, contents.without_ply, NO_PLY),
            ("data.filter.max_ply", filter.max_ply.is_some(), contents.without_ply, NO_PLY),
            ("data.filter.max_score", filter.max_score.is_some(), contents.without_score, NO_SCORE),
            (SCORE_LAMBDA, blends_scores, contents.without_score, NO_SCORE),
            (SCORE_LAMBDA, blends_scores, contents.alone, SHUFFLED),
            ("data.positions_per_game", thins_games, contents.alone, SHUFFLED),
        ] {
            if let Some(positions) = lacking(is_used, count) {
                warn!("{key} has no effect on {positions}, which {lack}");
            }
        }
        if let Some(positions) = lacking(filter.quiet, contents.without_move) {
            warn!("data.filter.quiet cannot drop captures from {positions}, which have no move");
        }
        if let Some(positions) = lacking(self.has_ply_input(), contents.without_ply) {
            let features = self.model.features.name();
            warn!(
                "model.features `{features}` have the ply as an input, but {positions} {NO_PLY}; use v1, or other data"
            );
        }
        if let Some(positions) = lacking(self.objective.needs().game_endings, contents.in_excerpts)
        {
            warn!(
                "{positions} are from filtered or shuffled games, whose fragments do not reach the result that this objective learns from; give whole games"
            );
        }
    }

    fn has_ply_input(&self) -> bool {
        let Features::Dense(features) = self.model.features else { return false };
        let later = PositionState { ply: 100, ..*setup::START };
        (features.values)(&setup::START) != (features.values)(&later)
    }
}
