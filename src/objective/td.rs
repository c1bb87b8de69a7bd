//! Temporal differences: TD(λ) at the positions of a game, and TDLeaf(λ) at the leaves of their best lines.

use burn::tensor::Tensor;
use burn::tensor::activation::sigmoid;
use garde::Validate;
use serde::{Deserialize, Serialize};

use super::games::{
    DEFAULT_NODES, ErrorTerm, GameBatch, GameObjective, LossTerms, game_needs, replay_to,
};
use super::{Needs, ObjectiveContext};
use crate::data::GameRecord;
use crate::nn::{Cell, Grid, upload};
use crate::search::Branch;
use crate::shogi::{Color, Outcome, Score};
use crate::support::ranges::{MANY, within};

/// TD(λ).
#[derive(Clone, Copy, Debug, Serialize, Deserialize, Validate)]
#[serde(default)]
pub struct Td {
    #[garde(custom(within(0.0..=1.0)))]
    pub td_lambda: f64,
    /// The γ by which each later ply counts less.
    #[garde(custom(within(0.0..=1.0)))]
    pub discount: f64,
}

impl Default for Td {
    fn default() -> Self {
        Self { td_lambda: 0.9, discount: 1.0 }
    }
}

/// TDLeaf(λ).
#[derive(Clone, Copy, Debug, Serialize, Deserialize, Validate)]
#[serde(default)]
pub struct TdLeaf {
    #[garde(custom(within(0.0..=1.0)))]
    pub td_lambda: f64,
    #[garde(custom(within(0.0..=1.0)))]
    pub discount: f64,
    /// For the search of each position.
    #[garde(custom(within(1..=MANY)))]
    pub nodes: u64,
}

impl Default for TdLeaf {
    fn default() -> Self {
        let Td { td_lambda, discount } = Td::default();
        Self { td_lambda, discount, nodes: DEFAULT_NODES }
    }
}

impl GameObjective for Td {
    fn terms(&self, _: &ObjectiveContext) -> LossTerms {
        LossTerms::of(TdTerm::new(*self, None))
    }

    fn needs(&self) -> Needs {
        Needs { search: false, game_endings: true, ignores_filter: true, ..game_needs(0) }
    }
}

impl GameObjective for TdLeaf {
    fn terms(&self, _: &ObjectiveContext) -> LossTerms {
        let Self { td_lambda, discount, nodes } = *self;
        LossTerms::of(TdTerm::new(Td { td_lambda, discount }, Some(nodes)))
    }

    fn needs(&self) -> Needs {
        Needs { search: true, ..Td::default().needs() }
    }

    fn nodes(&self) -> u64 {
        self.nodes
    }
}

/// ½(λ-return − prediction)² at each ply.
pub struct TdTerm {
    settings: Td,
    /// If set, each prediction is made at the leaf of a search of this many nodes.
    leaf_nodes: Option<u64>,
    /// For each game, the log-odds that Black wins at each ply.
    pub(super) predictions: Grid,
    /// Black's points in each game, or `None` where the game went on after its record.
    pub(super) results: Vec<Option<f32>>,
}

impl TdTerm {
    pub fn new(settings: Td, leaf_nodes: Option<u64>) -> Self {
        Self { settings, leaf_nodes, predictions: Grid::default(), results: Vec::new() }
    }

    /// `value` of each game's result at its last prediction, and 0 elsewhere.
    fn at_last_ply(&self, like: &Tensor<2>, value: fn(Option<f32>) -> f32) -> Tensor<2> {
        let [games, length] = like.dims();
        let mut values = vec![0.0; games * length];
        for (game, (row, &result)) in self.predictions.rows.iter().zip(&self.results).enumerate() {
            if let Some(last) = row.len().checked_sub(1) {
                values[game * length + last] = value(result);
            }
        }
        upload(values, [games, length], &like.device())
    }
}

impl ErrorTerm for TdTerm {
    fn add_game(&mut self, record: &GameRecord, batch: &mut GameBatch) {
        let mut games = replay_to(record, 0..record.plies.len());
        let mut row = Vec::new();
        for (state, _) in record.states() {
            let branch = match self.leaf_nodes {
                Some(nodes) => {
                    let game = games.next().expect("there is one for each ply");
                    Branch::at_end_of(&batch.best_line(&game, nodes), state)
                }
                None => Branch::Leaf(state, 1.0),
            };
            let for_black = Score(1).flipped_for(state.side_to_move).0 as f32;
            row.push(match branch {
                Branch::Leaf(leaf, sign) => batch.cell(&leaf, sign * for_black),
                Branch::Fixed(score) => {
                    Cell::constant(for_black * score / batch.context().score_scale)
                }
                Branch::Reply(_) => unreachable!("a line has no choices"),
            });
        }
        self.predictions.rows.push(row);
        let result = Outcome::of(record.ending.winner, Color::BLACK).points();
        self.results.push((!record.is_excerpt()).then_some(result));
    }

    /// A λ-return is its prediction plus all later temporal differences, each weighted by a power of
    /// γλ, so one matrix product gives them all.
    fn errors(&self, log_odds: &Tensor<1>, frozen: &Tensor<1>) -> Option<Tensor<2>> {
        let [games, length] = self.predictions.shape();
        let device = log_odds.device();
        let Td { td_lambda, discount } = self.settings;
        // Centred, so that discounting favours neither side and padding is 0.
        let centred = |outputs: &Tensor<1>| sigmoid(self.predictions.fill(outputs.clone())) - 0.5;
        let now = centred(frozen);
        let next = Tensor::cat(vec![now.clone(), Tensor::zeros([games, 1], &device)], 1)
            .narrow(1, 1, length);
        let endings = self.at_last_ply(&now, |result| result.map_or(0.0, |result| result - 0.5));
        let has_no_successor = self.at_last_ply(&now, |result| f32::from(result.is_none()));
        let differences =
            ((next + endings) * discount as f32 - now.clone()) * (-has_no_successor + 1.0);
        let weights =
            upload(decay_matrix((discount * td_lambda) as f32, length), [length, length], &device);
        let returns = now + differences.matmul(weights);
        Some((returns - centred(log_odds)).square() / 2.0)
    }
}

/// Row i and column j hold `decay` to the power i − j, or 0 where that is negative or negligible.
fn decay_matrix(decay: f32, length: usize) -> Vec<f32> {
    let powers: Vec<f32> = (0..length as i32)
        .map(|distance| decay.powi(distance))
        .map(|power| if power < 1e-12 { 0.0 } else { power })
        .collect();
    let weight =
        |at: usize| (at / length).checked_sub(at % length).map_or(0.0, |distance| powers[distance]);
    (0..length * length).map(weight).collect()
}
