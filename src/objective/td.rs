//! Temporal differences: TD(λ) at the positions of a game, and TDLeaf(λ) at the leaves of their best lines.

use burn::tensor::Tensor;
use burn::tensor::activation::sigmoid;
use garde::Validate;
use serde::{Deserialize, Serialize};

use super::games::{
    DEFAULT_NODES, ErrorTerm, GameBatch, GameObjective, LossTerms, Replay, game_needs,
};
use super::rewards::Rewards;
use super::{Needs, ObjectiveContext};
use crate::data::{GameRecord, Ply, Sample};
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
    /// Whether the target has the rewards for captures and styles, beside the result.
    #[garde(skip)]
    pub step_rewards: bool,
}

impl Default for Td {
    fn default() -> Self {
        Self { td_lambda: 0.9, discount: 1.0, step_rewards: false }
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
    #[garde(skip)]
    pub step_rewards: bool,
    /// For the search of each position.
    #[garde(custom(within(1..=MANY)))]
    pub nodes: u64,
}

impl Default for TdLeaf {
    fn default() -> Self {
        let Td { td_lambda, discount, step_rewards } = Td::default();
        Self { td_lambda, discount, step_rewards, nodes: DEFAULT_NODES }
    }
}

impl TdLeaf {
    fn td(&self) -> Td {
        Td { td_lambda: self.td_lambda, discount: self.discount, step_rewards: self.step_rewards }
    }
}

impl GameObjective for Td {
    fn terms(&self, _: &ObjectiveContext) -> LossTerms {
        LossTerms::of(TdTerm::new(*self, None))
    }

    fn needs(&self) -> Needs {
        Needs {
            search: false,
            game_endings: true,
            step_rewards: self.step_rewards,
            ..game_needs(0)
        }
    }
}

impl GameObjective for TdLeaf {
    fn terms(&self, _: &ObjectiveContext) -> LossTerms {
        LossTerms::of(TdTerm::new(self.td(), Some(self.nodes)))
    }

    fn needs(&self) -> Needs {
        Needs { search: true, ..self.td().needs() }
    }

    fn nodes(&self) -> u64 {
        self.nodes
    }
}

/// ½(λ-return − prediction)² at each ply that passes the filter.
pub struct TdTerm {
    settings: Td,
    /// If set, each prediction is made at the leaf of a search of this many nodes.
    leaf_nodes: Option<u64>,
    /// For each game, the log-odds that Black wins at each ply.
    pub(super) predictions: Grid,
    /// For each game, Black's reward at each ply, in points. Without `step_rewards` it is empty.
    pub(super) rewards: Grid<f32>,
    /// Black's points in each game, or `None` where the game went on after its record.
    pub(super) results: Vec<Option<f32>>,
}

impl TdTerm {
    pub fn new(settings: Td, leaf_nodes: Option<u64>) -> Self {
        Self {
            settings,
            leaf_nodes,
            predictions: Grid::default(),
            rewards: Grid::default(),
            results: Vec::new(),
        }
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
        let mut replay = Replay::of(record);
        let mut row = Vec::new();
        let mut plies = Vec::new();
        for (ply, (state, &Ply { mv, score, .. })) in record.states().enumerate() {
            if !batch.context().filter.keeps(&Sample { state, score, mv, outcome: None }) {
                continue;
            }
            plies.push(ply);
            let branch = match self.leaf_nodes {
                Some(nodes) => {
                    Branch::at_end_of(&batch.best_line(replay.before(ply), nodes), state)
                }
                None => Branch::Leaf(state, 1.0),
            };
            let for_black = Score(1).flipped_for(state.side_to_move).0 as f32;
            row.push(match branch {
                Branch::Leaf(leaf, sign) => batch.cell(&leaf, sign * for_black),
                Branch::Fixed(score) => {
                    Cell::constant(for_black * score / batch.context().score_scale)
                }
                _ => unreachable!("a line ends in a leaf or a mate"),
            });
        }
        self.predictions.rows.push(row);
        if self.settings.step_rewards {
            self.rewards.rows.push(rewards_after(&plies, record, &batch.context().rewards));
        }
        let result = Outcome::of(record.ending.winner, Color::BLACK).points();
        self.results.push((!record.is_excerpt()).then_some(result));
    }

    /// A λ-return is its prediction plus all later temporal differences, each weighted by a power of
    /// γλ, so one matrix product gives them all.
    fn errors(&self, log_odds: &Tensor<1>, frozen: &Tensor<1>) -> Option<Tensor<2>> {
        let [games, length] = self.predictions.shape();
        let device = log_odds.device();
        let Td { td_lambda, discount, step_rewards } = self.settings;
        // Centred, so that discounting favours neither side and padding is 0.
        let centred = |outputs: &Tensor<1>| sigmoid(self.predictions.fill(outputs.clone())) - 0.5;
        let now = centred(frozen);
        let next = Tensor::cat(vec![now.clone(), Tensor::zeros([games, 1], &device)], 1)
            .narrow(1, 1, length);
        let endings = self.at_last_ply(&now, |result| result.map_or(0.0, |result| result - 0.5));
        let has_no_successor = self.at_last_ply(&now, |result| f32::from(result.is_none()));
        let mut targets = (next + endings) * discount as f32;
        if step_rewards {
            targets = targets + self.rewards.map(0.0, &device, |reward| reward);
        }
        let differences = (targets - now.clone()) * (-has_no_successor + 1.0);
        let weights =
            upload(decay_matrix((discount * td_lambda) as f32, length), [length, length], &device);
        let returns = now + differences.matmul(weights);
        Some((returns - centred(log_odds)).square() / 2.0)
    }
}

/// Black's reward from each of `plies` to the next, in points, as in a game of sum zero.
fn rewards_after(plies: &[usize], record: &GameRecord, rewards: &Rewards) -> Vec<f32> {
    /// A win has a reward of 1, and is half a point above a draw.
    const POINTS_PER_REWARD: f32 = 0.5;
    let [black, white] = [Color::BLACK, Color::WHITE].map(|side| rewards.steps(record, side));
    let ends = plies.iter().copied().skip(1).chain([record.plies.len()]);
    let between = |(&start, end): (&usize, usize)| {
        let lead: f32 = (start..end).map(|ply| black[ply] - white[ply]).sum();
        POINTS_PER_REWARD * lead / 2.0
    };
    plies.iter().zip(ends).map(between).collect()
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::shogi::{Ending, Game};

    #[test]
    fn a_reward_is_blacks_in_points_and_counts_for_the_last_kept_ply_before_it() {
        let game = Game::from_usi("startpos moves 7g7f 8b4b 8h3c+ 5a6b 1g1f 2b3c").unwrap();
        let record = GameRecord::of(&game, Ending::UNFINISHED);
        let rewards = Rewards { capture: 0.5, ..Rewards::default() };
        let found = rewards_after(&[0, 1, 3], &record, &rewards);
        assert!(found[..2] == [0.0, 0.25] && found[2] < -2.0, "{found:?}");
    }
}
