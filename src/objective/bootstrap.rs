//! Bootstrapping from search, after Veness et al.: RootStrap trains a position toward its search's
//! score, and TreeStrap also trains the nodes below it toward the bounds that the search proved.

use burn::tensor::Tensor;
use burn::tensor::activation::sigmoid;
use garde::Validate;
use serde::{Deserialize, Serialize};

use super::games::{
    DEFAULT_NODES, DEFAULT_POSITIONS_PER_GAME, ErrorTerm, GameBatch, GameObjective, LossTerms,
    Replay, game_needs,
};
use super::{Needs, ObjectiveContext};
use crate::data::GameRecord;
use crate::nn::Grid;
use crate::shogi::{MAX_GAME_MOVES, Outcome, PositionState, Score};
use crate::support::ranges::{MANY, within};

/// TreeStrap takes at most this many nodes from one search.
const NODES_PER_TREE: usize = 64;

#[derive(Debug, Default, Serialize, Deserialize, Validate)]
#[garde(transparent)]
pub struct RootStrap(#[garde(dive)] pub Bootstrap);

#[derive(Debug, Default, Serialize, Deserialize, Validate)]
#[garde(transparent)]
pub struct TreeStrap(#[garde(dive)] pub Bootstrap);

/// The settings of both.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, Validate)]
#[serde(default)]
pub struct Bootstrap {
    /// For each search.
    #[garde(custom(within(1..=MANY)))]
    pub nodes: u64,
    /// How many positions of a game are searched.
    #[garde(custom(within(1..=MAX_GAME_MOVES)))]
    pub positions_per_game: usize,
    /// The fraction of each target that is the game's result. Without it, only mates within the search's
    /// reach tie the targets to the truth.
    #[garde(custom(within(0.0..=1.0)))]
    pub result_term: f64,
}

impl Default for Bootstrap {
    fn default() -> Self {
        Self {
            nodes: DEFAULT_NODES,
            positions_per_game: DEFAULT_POSITIONS_PER_GAME,
            result_term: 0.0,
        }
    }
}

impl GameObjective for RootStrap {
    fn terms(&self, _: &ObjectiveContext) -> LossTerms {
        LossTerms::of(BootstrapTerm::new(self.0, vec![Scope::Root]))
    }

    fn needs(&self) -> Needs {
        game_needs(0)
    }

    fn nodes(&self) -> u64 {
        self.0.nodes
    }
}

impl GameObjective for TreeStrap {
    fn terms(&self, _: &ObjectiveContext) -> LossTerms {
        LossTerms::of(BootstrapTerm::new(self.0, vec![Scope::Tree]))
    }

    fn needs(&self) -> Needs {
        game_needs(self.0.positions_per_game)
    }

    fn nodes(&self) -> u64 {
        self.0.nodes
    }
}

/// Which nodes of a search are trained.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    Root,
    Tree,
}

/// Half the squared distance of each prediction from the bounds that it should lie within.
pub struct BootstrapTerm {
    /// For each, a game has its own positions drawn and searched.
    scopes: Vec<Scope>,
    settings: Bootstrap,
    /// By game: log-odds, and the lower and the upper bound of each as probabilities.
    predictions: Grid,
    bounds: Grid<[f32; 2]>,
}

impl BootstrapTerm {
    pub fn new(settings: Bootstrap, scopes: Vec<Scope>) -> Self {
        Self { scopes, settings, predictions: Grid::default(), bounds: Grid::default() }
    }

    /// Searches some positions of `record`, and returns the nodes of `scope` with their bounds.
    fn search(
        &self,
        scope: Scope,
        record: &GameRecord,
        batch: &mut GameBatch,
    ) -> Vec<(PositionState, [Score; 2])> {
        let mut found = Vec::new();
        let mut replay = Replay::of(record);
        for ply in batch.draw_plies(record, self.settings.positions_per_game) {
            let game = replay.before(ply);
            if game.position().is_in_check() {
                continue;
            }
            let root = game.state();
            found.push((root, [batch.best_line(game, self.settings.nodes).score; 2]));
            if scope == Scope::Tree {
                let below = batch.searcher().searched_nodes(game.position(), NODES_PER_TREE);
                found.extend(below.into_iter().filter(|(state, _)| *state != root));
            }
        }
        found
    }
}

impl ErrorTerm for BootstrapTerm {
    fn add_game(&mut self, record: &GameRecord, batch: &mut GameBatch) {
        let mut predictions = Vec::new();
        let mut bounds = Vec::new();
        for &scope in &self.scopes {
            for (state, range) in self.search(scope, record, batch) {
                predictions.push(batch.cell(&state, 1.0));
                let result = Outcome::of(record.ending.winner, state.side_to_move).points();
                bounds.push(range.map(|score| {
                    let searched = score.win_rate(batch.context().score_scale);
                    searched + self.settings.result_term as f32 * (result - searched)
                }));
            }
        }
        self.predictions.rows.push(predictions);
        self.bounds.rows.push(bounds);
    }

    fn errors(&self, log_odds: &Tensor<1>, _frozen: &Tensor<1>) -> Option<Tensor<2>> {
        if self.predictions.rows.iter().all(Vec::is_empty) {
            return None;
        }
        let device = log_odds.device();
        let predicted = sigmoid(self.predictions.fill(log_odds.clone()));
        let lower = self.bounds.map(0.0, &device, |[lower, _]| lower);
        let upper = self.bounds.map(1.0, &device, |[_, upper]| upper);
        let too_low = (lower - predicted.clone()).clamp_min(0.0);
        let too_high = (predicted - upper).clamp_min(0.0);
        Some((too_low + too_high).square() / 2.0)
    }
}
