//! Supervised learning of moves: the Boltzmann policy is trained to play what a teacher plays.

use burn::tensor::Tensor;
use garde::Validate;
use serde::{Deserialize, Serialize};

use super::games::{
    DEFAULT_NODES, DEFAULT_POSITIONS_PER_GAME, ErrorTerm, GameBatch, GameObjective, LossTerms,
    game_needs, replay_to,
};
use super::{Needs, ObjectiveContext, Players};
use crate::data::GameRecord;
use crate::nn::{Boltzmann, Cell, Grid, MoveTrees};
use crate::shogi::{Game, MAX_GAME_MOVES, Move};
use crate::support::ranges::{MANY, within};

/// The `line` teacher follows a best line for this many plies.
const PLIES_PER_LINE: usize = 4;

#[derive(Clone, Copy, Debug, Serialize, Deserialize, Validate)]
#[serde(default)]
pub struct Imitation {
    #[garde(skip)]
    pub teacher: Teacher,
    /// For each search that the teacher makes.
    #[garde(custom(within(1..=MANY)))]
    pub nodes: u64,
    /// In how many positions of a game the teacher is asked.
    #[garde(custom(within(1..=MAX_GAME_MOVES)))]
    pub positions_per_game: usize,
}

/// Whose moves are imitated.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Teacher {
    /// Our own deeper search.
    Search,
    /// Our search, also in the positions along its best line.
    Line,
    /// The opponent in a run's games.
    Opponent,
    /// Whoever played the games.
    Record,
    /// Our search, going backward from the end of the game.
    Review,
}

impl Default for Imitation {
    fn default() -> Self {
        Self {
            teacher: Teacher::Search,
            nodes: DEFAULT_NODES,
            positions_per_game: DEFAULT_POSITIONS_PER_GAME,
        }
    }
}

impl Teacher {
    pub fn searches(self) -> bool {
        !matches!(self, Self::Opponent | Self::Record)
    }
}

impl GameObjective for Imitation {
    fn terms(&self, context: &ObjectiveContext) -> LossTerms {
        LossTerms::of(ImitationTerm::new(*self, context))
    }

    fn needs(&self) -> Needs {
        let players =
            if self.teacher == Teacher::Opponent { Players::Opponent } else { Players::Anyone };
        Needs { policy: true, players, ..game_needs(self.positions_per_game) }
    }

    fn nodes(&self) -> u64 {
        self.nodes
    }

    fn ignores(&self, key: &str) -> bool {
        key == "nodes" && !self.teacher.searches()
    }
}

/// The policy's divergence from a teacher that is sure of its move.
pub struct ImitationTerm {
    settings: Imitation,
    policy: Boltzmann,
    positions: MoveTrees,
    /// For each position, the index of the teacher's move.
    target_moves: Vec<usize>,
    /// For each game, which of the positions it gave.
    positions_by_game: Grid,
}

impl ImitationTerm {
    pub fn new(settings: Imitation, context: &ObjectiveContext) -> Self {
        Self {
            settings,
            policy: Boltzmann::new(context.policy.temperature, context.score_scale),
            positions: MoveTrees::default(),
            target_moves: Vec::new(),
            positions_by_game: Grid::default(),
        }
    }

    /// The positions of `record` in which the teacher is asked, in the order of asking.
    fn positions_to_ask(&self, record: &GameRecord, batch: &mut GameBatch) -> Vec<Game> {
        let count = self.settings.positions_per_game;
        if self.settings.teacher != Teacher::Review {
            return replay_to(record, batch.draw_plies(record, count)).collect();
        }
        let mut plies = batch.usable_plies(record);
        plies.drain(..plies.len().saturating_sub(count));
        let mut games: Vec<Game> = replay_to(record, plies).collect();
        // Going backward, each search finds in the hash table how the game went on.
        games.reverse();
        games
    }

    /// What the teacher plays from the end of `game`, which is a beginning of `record`.
    fn teachers_line(&self, record: &GameRecord, game: &Game, batch: &mut GameBatch) -> Vec<Move> {
        if !self.settings.teacher.searches() {
            return vec![record.plies[game.moves().len()].mv];
        }
        let length = if self.settings.teacher == Teacher::Line { PLIES_PER_LINE } else { 1 };
        batch.best_line(game, self.settings.nodes).moves.into_iter().take(length).collect()
    }
}

impl ErrorTerm for ImitationTerm {
    fn add_game(&mut self, record: &GameRecord, batch: &mut GameBatch) {
        let score_scale = batch.context().score_scale;
        let mut row = Vec::new();
        for mut game in self.positions_to_ask(record, batch) {
            for mv in self.teachers_line(record, &game, batch) {
                let (values, index) = batch.move_values(&game, mv);
                row.push(Cell::of(self.positions.len(), 1.0));
                self.positions.push(&values.branches, score_scale, &mut |leaf| batch.row(leaf));
                self.target_moves.push(index);
                if game.play(mv).is_err() {
                    break;
                }
            }
        }
        self.positions_by_game.rows.push(row);
    }

    fn errors(&self, log_odds: &Tensor<1>, _frozen: &Tensor<1>) -> Option<Tensor<2>> {
        if self.target_moves.is_empty() {
            return None;
        }
        let chosen = self.target_moves.iter().copied();
        let log_probabilities = self.policy.log_probabilities(log_odds, &self.positions, chosen);
        Some(-self.positions_by_game.fill(log_probabilities))
    }
}
