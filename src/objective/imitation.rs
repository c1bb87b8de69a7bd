//! Supervised learning of moves: the Boltzmann policy is trained to play what a teacher plays.

use burn::tensor::Tensor;
use garde::Validate;
use serde::{Deserialize, Serialize};

use super::games::{
    DEFAULT_NODES, DEFAULT_POSITIONS_PER_GAME, ErrorTerm, GameBatch, GameObjective, LossTerms,
    Replay, game_needs,
};
use super::{Needs, ObjectiveContext, Players};
use crate::data::GameRecord;
use crate::nn::{Boltzmann, Cell, Grid, MoveTrees};
use crate::search::{softmax, value_of};
use crate::shogi::{Game, MAX_GAME_MOVES, Move};
use crate::support::ranges::{MANY, within};

/// The `line` teacher follows a best line for this many plies.
const PLIES_PER_LINE: usize = 4;
/// A soft teacher shares its probability among this many best moves.
const SOFT_MOVES: usize = 8;

#[derive(Clone, Copy, Debug, Serialize, Deserialize, Validate)]
#[serde(default)]
pub struct Imitation {
    #[garde(skip)]
    pub teacher: Teacher,
    /// If set, a searching teacher gives a softmax over its best moves, and not just the best.
    #[garde(inner(custom(within(0.1..=1e5))))]
    pub teacher_temperature: Option<f64>,
    /// Whether a teacher who played the games is imitated only in those that it won.
    #[garde(skip)]
    pub winners_only: bool,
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
            teacher_temperature: None,
            winners_only: false,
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
        let opponent = self.teacher == Teacher::Opponent;
        let players = if opponent { Players::Opponent } else { Players::Anyone };
        Needs { policy: true, opponent, players, ..game_needs(self.positions_per_game) }
    }

    fn nodes(&self) -> u64 {
        self.nodes
    }

    fn ignores(&self, key: &str) -> bool {
        match key {
            "nodes" | "teacher_temperature" => !self.teacher.searches(),
            "winners_only" => self.teacher.searches(),
            _ => false,
        }
    }
}

/// The Kullback-Leibler divergence of the policy from its teacher.
pub struct ImitationTerm {
    settings: Imitation,
    weight: f32,
    /// Whether the games' samples are the policy's own moves, and the teacher's are the replies.
    teacher_replies: bool,
    policy: Boltzmann,
    positions: MoveTrees,
    /// For each position, the teacher's probability of each move.
    targets: Grid<f32>,
    /// For each game, which of the positions it gave.
    positions_by_game: Grid,
}

/// The moves that a teacher would play in a position, with their probabilities.
type Advice = Vec<(Move, f32)>;

impl ImitationTerm {
    pub fn new(settings: Imitation, context: &ObjectiveContext) -> Self {
        Self {
            settings,
            weight: 1.0,
            teacher_replies: false,
            policy: Boltzmann::new(context.policy.temperature, context.score_scale),
            positions: MoveTrees::default(),
            targets: Grid::default(),
            positions_by_game: Grid::default(),
        }
    }

    /// This term with a `weight`, on games that a policy gradient learns from too.
    pub fn beside_policy_gradient(self, weight: f32) -> Self {
        Self { weight, teacher_replies: self.settings.teacher == Teacher::Opponent, ..self }
    }

    /// The plies of `record` at which the teacher may be asked, ascending.
    fn teachers_plies(&self, record: &GameRecord, batch: &GameBatch) -> Vec<usize> {
        let mut plies = batch.usable_plies(record);
        if self.teacher_replies {
            plies =
                plies.iter().map(|ply| ply + 1).filter(|&ply| ply < record.plies.len()).collect();
        }
        if self.settings.winners_only && !self.settings.teacher.searches() {
            let first = record.start.side_to_move;
            plies.retain(|ply| record.ending.winner == Some([first, first.flip()][ply % 2]));
        }
        plies
    }

    /// The positions of `record` in which the teacher is asked, in the order of asking.
    fn positions_to_ask(&self, record: &GameRecord, batch: &mut GameBatch) -> Vec<Game> {
        let count = self.settings.positions_per_game;
        let plies = self.teachers_plies(record, batch);
        let mut replay = Replay::of(record);
        let game_before = |&ply: &usize| replay.before(ply).clone();
        if self.settings.teacher != Teacher::Review {
            return batch.draw(plies, count).iter().map(game_before).collect();
        }
        let last = &plies[plies.len().saturating_sub(count)..];
        let mut games: Vec<Game> = last.iter().map(game_before).collect();
        // Going backward, each search finds in the hash table how the game went on.
        games.reverse();
        games
    }

    /// The teacher's advice at the end of `game`, which is a beginning of `record`, and then after each
    /// advice's first move.
    fn ask(&self, record: &GameRecord, game: &Game, batch: &mut GameBatch) -> Vec<Advice> {
        let Imitation { teacher, teacher_temperature, nodes, .. } = self.settings;
        if !teacher.searches() {
            return vec![vec![(record.plies[game.moves().len()].mv, 1.0)]];
        }
        let count = if teacher_temperature.is_some() { SOFT_MOVES } else { 1 };
        let mut lines = batch.best_lines(game, nodes, count);
        lines.retain(|line| !line.moves.is_empty());
        let Some(best) = lines.first() else { return Vec::new() };
        let values: Vec<f32> = lines.iter().map(|line| value_of(line.score)).collect();
        let probabilities = softmax(&values, teacher_temperature.unwrap_or(1.0) as f32);
        let first = lines.iter().map(|line| line.moves[0]).zip(probabilities).collect();
        let length = if teacher == Teacher::Line { PLIES_PER_LINE } else { 1 };
        let later = best.moves.iter().take(length).skip(1).map(|&mv| vec![(mv, 1.0)]);
        [first].into_iter().chain(later).collect()
    }

    fn add_position(&mut self, game: &Game, advice: &Advice, batch: &mut GameBatch) {
        let advised: Vec<Move> = advice.iter().map(|&(mv, _)| mv).collect();
        let values = batch.move_values_with(game, &advised);
        let mut targets = vec![0.0; values.moves.len()];
        for &(mv, probability) in advice {
            targets[values.index_of(mv).expect("the move is legal")] = probability;
        }
        self.targets.rows.push(targets);
        let score_scale = batch.context().score_scale;
        self.positions.push(&values.branches, score_scale, &mut |leaf| batch.row(leaf));
    }
}

impl ErrorTerm for ImitationTerm {
    fn add_game(&mut self, record: &GameRecord, batch: &mut GameBatch) {
        let mut row = Vec::new();
        for mut game in self.positions_to_ask(record, batch) {
            for advice in self.ask(record, &game, batch) {
                row.push(Cell::of(self.positions.len(), self.weight));
                self.add_position(&game, &advice, batch);
                if game.play(advice[0].0).is_err() {
                    break;
                }
            }
        }
        self.positions_by_game.rows.push(row);
    }

    fn errors(&self, log_odds: &Tensor<1>, _frozen: &Tensor<1>) -> Option<Tensor<2>> {
        if self.targets.rows.is_empty() {
            return None;
        }
        let device = log_odds.device();
        let targets = self.targets.map(0.0, &device, |target| target);
        let log_targets =
            self.targets.map(0.0, &device, |target| target.max(f32::MIN_POSITIVE).ln());
        let log_ratios = log_targets - self.policy.forward(log_odds, &self.positions);
        Some(self.positions_by_game.fill((targets * log_ratios).sum_dim(1).squeeze_dim(1)))
    }
}
