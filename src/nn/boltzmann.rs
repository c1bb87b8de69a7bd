//! The Boltzmann policy: turns any value model's outputs into a distribution over legal moves.

use burn::module::Module;
use burn::tensor::Tensor;
use burn::tensor::activation::{log_softmax, softmax};

use super::{Cell, Grid};
use crate::search::Branch;

/// The logit of padding. Its exponential is exactly 0.
const PADDING_LOGIT: f32 = -1e30;

/// One ply of choices.
#[derive(Clone, Debug, Default)]
struct Level {
    /// The options that are leaves or constants, as cells over the model's outputs.
    leaves: Grid,
    /// The options that have replies, as cells over the next level's values.
    replies: Grid,
}

/// Positions with all their moves, down to the leaves that give those their values.
#[derive(Clone, Debug, Default)]
pub struct MoveTrees {
    levels: Vec<Level>,
}

impl MoveTrees {
    pub fn len(&self) -> usize {
        self.levels.first().map_or(0, |level| level.leaves.rows.len())
    }

    /// Adds a position. `output` tells which of the model's outputs will score a leaf.
    pub fn push<Leaf>(
        &mut self,
        branches: &[Branch<Leaf>],
        score_scale: f32,
        output: &mut impl FnMut(&Leaf) -> usize,
    ) {
        self.push_at(0, branches, score_scale, output);
    }

    fn push_at<Leaf>(
        &mut self,
        depth: usize,
        branches: &[Branch<Leaf>],
        score_scale: f32,
        output: &mut impl FnMut(&Leaf) -> usize,
    ) -> usize {
        self.levels.resize_with(self.levels.len().max(depth + 1), Level::default);
        let cells = branches.iter().map(|branch| match branch {
            Branch::Leaf(leaf, sign) => (Cell::of(output(leaf), *sign), Cell::default()),
            Branch::Residual(after, score) => (
                Cell { constant: score / score_scale, ..Cell::of(output(after), -1.0) },
                Cell::default(),
            ),
            Branch::Fixed(score) => (Cell::constant(score / score_scale), Cell::default()),
            Branch::Reply(replies) => (
                Cell::default(),
                Cell::of(self.push_at(depth + 1, replies, score_scale, output), -1.0),
            ),
        });
        let (leaves, replies) = cells.unzip();
        self.levels[depth].leaves.rows.push(leaves);
        self.levels[depth].replies.rows.push(replies);
        self.levels[depth].leaves.rows.len() - 1
    }

    /// 1 at each position's `chosen` move and 0 elsewhere.
    fn one_hot(&self, chosen: impl Iterator<Item = usize>) -> Grid<f32> {
        let row = |(row, chosen): (&Vec<Cell>, usize)| {
            (0..row.len()).map(|at| f32::from(at == chosen)).collect()
        };
        Grid { rows: self.levels[0].leaves.rows.iter().zip(chosen).map(row).collect() }
    }

    /// Each position's entry for its `chosen` move, from a matrix with a row for each position.
    pub fn select(&self, by_move: Tensor<2>, chosen: impl Iterator<Item = usize>) -> Tensor<1> {
        let mask = self.one_hot(chosen).map(0.0, &by_move.device(), |flag| flag);
        (by_move * mask).sum_dim(1).squeeze_dim(1)
    }
}

/// A softmax over the values of moves. It learns through the value model's weights.
#[derive(Module, Debug)]
pub struct Boltzmann {
    /// Multiplies log-odds of winning into logits.
    #[module(skip)]
    inverse_temperature: f32,
}

impl Boltzmann {
    /// A policy in which a move that scores `temperature` more is e times as likely.
    pub fn new(temperature: f32, score_scale: f32) -> Self {
        Self { inverse_temperature: score_scale / temperature }
    }

    /// For each position of `trees`, the logarithm of the probability of its `chosen` move.
    pub fn log_probabilities(
        &self,
        log_odds: &Tensor<1>,
        trees: &MoveTrees,
        chosen: impl Iterator<Item = usize>,
    ) -> Tensor<1> {
        trees.select(self.forward(log_odds, trees), chosen)
    }

    /// The logarithm of each move's probability: a row for each position, padded to the longest.
    pub fn forward(&self, log_odds: &Tensor<1>, trees: &MoveTrees) -> Tensor<2> {
        self.log_softmax(self.move_values(log_odds, trees), trees)
    }

    /// Each move's log-odds of winning for its player, in the shape of [`forward`](Self::forward).
    pub fn move_values(&self, log_odds: &Tensor<1>, trees: &MoveTrees) -> Tensor<2> {
        let mut below: Option<(Tensor<2>, &Level)> = None;
        for level in trees.levels.iter().rev() {
            let mut values = level.leaves.fill(log_odds.clone());
            if let Some((replies, their_level)) = below {
                let probabilities = softmax(self.logits(replies.clone(), their_level), 1);
                let expectations = (probabilities * replies).sum_dim(1).squeeze_dim(1);
                values = values + level.replies.fill(expectations);
            }
            below = Some((values, level));
        }
        below.expect("there is a position").0
    }

    /// The second half of [`forward`](Self::forward), for a caller who has the `move_values`.
    pub fn log_softmax(&self, move_values: Tensor<2>, trees: &MoveTrees) -> Tensor<2> {
        log_softmax(self.logits(move_values, &trees.levels[0]), 1)
    }

    fn logits(&self, values: Tensor<2>, level: &Level) -> Tensor<2> {
        let padding = level.leaves.map(PADDING_LOGIT, &values.device(), |_| 0.0);
        values * self.inverse_temperature + padding
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eval::{Evaluator, Material};
    use crate::nn::tests::devices;
    use crate::nn::{download, upload};
    use crate::search::{self, Backup, PolicyConfig, Searcher};
    use crate::shogi::{Game, setup, testing};

    #[test]
    fn burn_gives_the_players_probabilities_and_padding_gets_none() {
        let max_moves =
            Game::from_usi("R8/2K1S1SSk/4B4/9/9/9/9/9/1L1L1L3 b RBGSNLP3g3n17p 1").unwrap();
        let games = [max_moves, testing::random_game(1, 80), testing::random_game(2, 50)];
        let mut searcher = Searcher::new(&Material::default(), 1 << 20, 1).unwrap();
        for (device, backup) in devices()
            .iter()
            .flat_map(|device| [(device, Backup::Minimax), (device, Backup::Expectation)])
        {
            let mut trees = MoveTrees::default();
            let mut outputs = Vec::new();
            let mut expected = Vec::new();
            for game in &games {
                let move_values = searcher.move_values(
                    game.position(),
                    PolicyConfig { depth: 0, temperature: 200.0, window: f32::INFINITY, backup },
                    &[],
                );
                trees.push(&move_values.branches, 600.0, &mut |leaf| {
                    outputs.push(
                        Material::default().evaluate_afresh(&setup::position_of(leaf)).0 as f32
                            / 600.0,
                    );
                    outputs.len() - 1
                });
                expected.push(search::softmax(&move_values.values, 200.0));
            }
            let probabilities = Boltzmann::new(200.0, 600.0)
                .forward(&upload(outputs.clone(), [outputs.len()], &device.inner), &trees)
                .exp();
            assert_eq!(probabilities.dims(), [3, 593]);
            for (found, expected) in download(probabilities).unwrap().chunks(593).zip(expected) {
                assert!(
                    found
                        .iter()
                        .zip(&expected)
                        .all(|(found, expected)| (found - expected).abs() < 1e-4)
                );
                assert!(found[expected.len()..].iter().all(|&probability| probability == 0.0));
            }
        }
    }
}
