//! The Boltzmann policy: turns any value model's outputs into a distribution over legal moves.

use burn::module::Module;
use burn::tensor::Tensor;
use burn::tensor::activation::{log_softmax, softmax};

use super::{Cell, Grid};
use crate::search::Branch;

/// The logit of padding. Its exponential is exactly 0.
const IMPOSSIBLE: f32 = -1e30;

/// One ply of choices.
#[derive(Clone, Debug, Default)]
struct Level {
    /// The options that are leaves or constants, as cells over the model's outputs.
    leaves: Grid,
    /// The same options, as cells over the next level's values where they are replies.
    replies: Grid,
}

/// Positions with all their moves, down to the leaves that give those their values.
#[derive(Clone, Debug, Default)]
pub struct Forest {
    levels: Vec<Level>,
}

impl Forest {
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

    /// 1 at each position's `chosen` move and 0 elsewhere, in the shape of the policy's output.
    pub fn one_hot(&self, chosen: impl Iterator<Item = usize>) -> Grid<f32> {
        let rows = self.levels[0].leaves.rows.iter().zip(chosen);
        Grid {
            rows: rows
                .map(|(row, chosen)| (0..row.len()).map(|at| f32::from(at == chosen)).collect())
                .collect(),
        }
    }
}

/// It has no weights of its own: it learns through the value model's.
#[derive(Module, Debug)]
pub struct Boltzmann {
    /// Multiplies log-odds of winning into logits.
    #[module(skip)]
    sharpness: f32,
}

impl Boltzmann {
    /// The temperature is a score.
    pub fn new(temperature: f32, score_scale: f32) -> Self {
        Self { sharpness: score_scale / temperature }
    }

    /// The logarithm of each move's chance: a row for each position, padded to the most moves.
    pub fn forward(&self, log_odds: &Tensor<1>, forest: &Forest) -> Tensor<2> {
        let (mut below, mut logits): (Option<Tensor<1>>, _) = (None, None);
        for level in forest.levels.iter().rev() {
            let values = level.leaves.fill(log_odds.clone());
            let values = below.map_or(values.clone(), |below| values + level.replies.fill(below));
            let own = values.clone() * self.sharpness
                + level.leaves.map(IMPOSSIBLE, &log_odds.device(), |_| 0.0);
            below = Some((softmax(own.clone(), 1) * values).sum_dim(1).squeeze_dim(1));
            logits = Some(own);
        }
        log_softmax(logits.expect("the forest has a position"), 1)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::eval::{Evaluator, Material};
    use crate::nn::tests::devices;
    use crate::nn::{download, upload};
    use crate::search::{self, Horizon, Searcher};
    use crate::shogi::{Game, setup, testing};

    #[test]
    fn burn_gives_the_players_chances_and_padding_gets_none() {
        let most_moves =
            Game::from_usi("R8/2K1S1SSk/4B4/9/9/9/9/9/1L1L1L3 b RBGSNLP3g3n17p 1").unwrap();
        let games = [most_moves, testing::random_game(1, 80), testing::random_game(2, 50)];
        let mut searcher = Searcher::new(&Material::default(), 1 << 20, 1).unwrap();
        for (hardware, expects) in
            devices().iter().flat_map(|hardware| [(hardware, false), (hardware, true)])
        {
            let (mut forest, mut outputs, mut expected) =
                (Forest::default(), Vec::new(), Vec::new());
            for game in &games {
                let outlook = searcher
                    .outlook(game.position(), Horizon { depth: 0, temperature: 200.0, expects });
                forest.push(&outlook.branches, 600.0, &mut |leaf| {
                    outputs.push(
                        Material::default().evaluate_afresh(&setup::position_of(leaf)).0 as f32
                            / 600.0,
                    );
                    outputs.len() - 1
                });
                expected.push(search::softmax(&outlook.values, 200.0));
            }
            let chances = Boltzmann::new(200.0, 600.0)
                .forward(&upload(outputs.clone(), [outputs.len()], &hardware.device), &forest)
                .exp();
            assert_eq!(chances.dims(), [3, 593]);
            for (found, expected) in download(chances).unwrap().chunks(593).zip(expected) {
                assert!(
                    found
                        .iter()
                        .zip(&expected)
                        .all(|(found, expected)| (found - expected).abs() < 1e-4)
                );
                assert!(found[expected.len()..].iter().all(|&chance| chance == 0.0));
            }
        }
    }
}
