//! What the objectives on whole games have in common.
//!
//! After Igarashi, Morioka and Yamamoto, a game with return R and error δ is worth αR − βδ, and each
//! such objective is a choice of terms in that sum. Games are stored as for any other objective, and are
//! searched again for the leaves that a term needs and play has not kept.

mod batch;
mod loss;

use std::sync::Arc;

pub use batch::{GameBatch, Replay};
use burn::tensor::Tensor;
use garde::Validate;
pub use loss::{ErrorTerm, LossTerms};
use serde::{Deserialize, Serialize};

use super::{Batch, Needs, Objective, ObjectiveContext};
use crate::data::{GameRecord, Record};
use crate::nn::first_output;
use crate::support::ranges;

/// For each search that an objective makes.
pub const DEFAULT_NODES: u64 = 300;
pub const DEFAULT_POSITIONS_PER_GAME: usize = 32;

/// The settings of an objective on whole games.
pub trait GameObjective: Validate<Context = ()> + Send + Sync + 'static {
    /// The terms of its loss, with no game in them yet.
    fn terms(&self, context: &ObjectiveContext) -> LossTerms;

    /// See [`Objective::needs`]. Start from [`game_needs`].
    fn needs(&self) -> Needs;

    /// The nodes of its longest search, which decide the size of the hash table.
    fn nodes(&self) -> u64 {
        DEFAULT_NODES
    }

    /// See [`Objective::ignores`].
    fn ignores(&self, _key: &str) -> bool {
        false
    }
}

/// The needs of a term that takes `trees` positions of a game, each with a search's many leaves.
pub fn game_needs(trees: usize) -> Needs {
    const PLIES: usize = 200;
    const LEAVES: usize = 150;
    Needs {
        whole_games: true,
        positions_per_item: PLIES + LEAVES * trees.min(PLIES),
        search: true,
        ..Needs::default()
    }
}

/// A [`GameObjective`] as an [`Objective`].
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct OnGames<T>(pub T);

impl<T: GameObjective> Objective for OnGames<T> {
    type Item = Arc<GameRecord>;
    type Targets = LossTerms;

    fn extract(&self, record: Record, context: &ObjectiveContext, items: &mut Vec<Self::Item>) {
        let is_usable = |game: &GameRecord| {
            game.is_labelled() && game.positions().any(|sample| context.filter.keeps(&sample))
        };
        items.extend(record.into_games().into_iter().filter(is_usable).map(Arc::new));
    }

    fn prepare(&self, games: &[Self::Item], batch: &mut Batch) -> LossTerms {
        let mut terms = self.0.terms(batch.context());
        let mut positions = GameBatch::new(batch, self.0.nodes());
        for game in games {
            positions.begin_game();
            terms.add_game(game, &mut positions);
        }
        terms.finish();
        // A policy gradient must see its moves as they were drawn.
        positions.push_all(!self.0.needs().on_policy());
        terms
    }

    fn loss(&self, outputs: Tensor<2>, terms: &LossTerms) -> Tensor<1> {
        let log_odds = first_output(outputs);
        terms.loss(&log_odds, &log_odds.clone().detach())
    }

    fn needs(&self) -> Needs {
        self.0.needs()
    }

    fn check(&self) -> Result<(), String> {
        ranges::check(&self.0)
    }

    fn ignores(&self, key: &str) -> bool {
        self.0.ignores(key)
    }
}
