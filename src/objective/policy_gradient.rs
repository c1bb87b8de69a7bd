//! The policy gradient of Igarashi, Morioka and Yamamoto: moves that the Boltzmann policy drew become
//! likelier as their return is higher. PGLeaf values a move by the leaf of its best line, and the
//! other form by the policy's expectation over all its leaves.

use burn::tensor::Tensor;
use garde::Validate;
use serde::{Deserialize, Serialize};

use super::games::{
    DEFAULT_POSITIONS_PER_GAME, GameBatch, GameObjective, LossTerms, game_needs, replay_to,
};
use super::{Needs, ObjectiveContext, Players};
use crate::data::GameRecord;
use crate::nn::{Boltzmann, MoveTrees, upload};
use crate::search::{Backup, softmax};
use crate::shogi::MAX_GAME_MOVES;
use crate::support::ranges::within;

/// A stale move counts at most this many times, which bounds the variance of the correction.
const MAX_IMPORTANCE: f32 = 4.0;

#[derive(Debug, Default, Serialize, Deserialize, Validate)]
#[garde(transparent)]
pub struct PgLeaf(#[garde(dive)] pub PolicyGradient);

#[derive(Debug, Default, Serialize, Deserialize, Validate)]
#[garde(transparent)]
pub struct PgExpectation(#[garde(dive)] pub PolicyGradient);

/// The settings of both.
#[derive(Clone, Copy, Debug, Serialize, Deserialize, Validate)]
#[serde(default)]
pub struct PolicyGradient {
    /// The γ by which each later reward counts less.
    #[garde(custom(within(0.0..=1.0)))]
    pub discount: f64,
    /// How many of the policy's moves in a game are learned from.
    #[garde(custom(within(1..=MAX_GAME_MOVES)))]
    pub positions_per_game: usize,
}

impl Default for PolicyGradient {
    fn default() -> Self {
        Self { discount: 1.0, positions_per_game: DEFAULT_POSITIONS_PER_GAME }
    }
}

impl GameObjective for PgLeaf {
    fn terms(&self, context: &ObjectiveContext) -> LossTerms {
        let term = PolicyGradientTerm {
            settings: self.0,
            policy: Boltzmann::new(context.policy.temperature, context.score_scale),
            positions: MoveTrees::default(),
            decisions: Vec::new(),
        };
        LossTerms { policy_gradient: Some(term), ..LossTerms::default() }
    }

    fn needs(&self) -> Needs {
        Needs {
            policy: true,
            players: Players::Policy(Backup::Minimax),
            ..game_needs(self.0.positions_per_game)
        }
    }
}

/// The two differ only in the policy, which the run sets up from the needs.
impl GameObjective for PgExpectation {
    fn terms(&self, context: &ObjectiveContext) -> LossTerms {
        PgLeaf(self.0).terms(context)
    }

    fn needs(&self) -> Needs {
        Needs { players: Players::Policy(Backup::Expectation), ..PgLeaf(self.0).needs() }
    }
}

/// A move that the policy drew.
#[derive(Clone, Copy, Debug)]
pub struct Decision {
    /// The game's index in the batch.
    pub game: usize,
    /// The move's index among the legal ones.
    pub choice: usize,
    /// The return that followed, less a baseline.
    pub advantage: f32,
    /// How likely the move was under the weights that drew it.
    pub probability: f32,
}

/// The decisions of one batch, whose gradient is that of the return R.
pub struct PolicyGradientTerm {
    settings: PolicyGradient,
    policy: Boltzmann,
    /// One for each decision.
    pub(super) positions: MoveTrees,
    pub(super) decisions: Vec<Decision>,
}

impl PolicyGradientTerm {
    /// Takes some of the policy's own moves in the batch's game number `index`.
    pub fn add_game(&mut self, index: usize, record: &GameRecord, batch: &mut GameBatch) {
        let ObjectiveContext { rewards, score_scale, policy, .. } = batch.context();
        let PolicyGradient { discount, positions_per_game } = self.settings;
        let returns = rewards.returns(record, discount as f32);
        for game in replay_to(record, batch.draw_plies(record, positions_per_game)) {
            let ply = game.moves().len();
            let (values, choice) = batch.move_values(&game, record.plies[ply].mv);
            let plies_left = (record.plies.len() - ply) as i32;
            let return_of_a_win = (rewards.result * discount.powi(plies_left)) as f32;
            let baseline = return_of_a_win * (2.0 * values.best().win_rate(*score_scale) - 1.0);
            self.positions.push(&values.branches, *score_scale, &mut |leaf| batch.row(leaf));
            self.decisions.push(Decision {
                game: index,
                choice,
                advantage: returns[ply] - baseline,
                probability: softmax(&values.values, policy.temperature)[choice],
            });
        }
    }

    pub fn has_decisions(&self) -> bool {
        !self.decisions.is_empty()
    }

    /// Takes from each advantage the mean in the other `games`. That is independent of the move, so it
    /// lowers the variance and adds no bias.
    pub fn center_advantages(&mut self, games: usize) {
        let mut sums = vec![0.0_f32; games];
        let mut counts = vec![0.0_f32; games];
        for decision in &self.decisions {
            sums[decision.game] += decision.advantage;
            counts[decision.game] += 1.0;
        }
        let sum: f32 = sums.iter().sum();
        let count: f32 = counts.iter().sum();
        for decision in &mut self.decisions {
            decision.advantage -=
                (sum - sums[decision.game]) / (count - counts[decision.game]).max(1.0);
        }
    }

    /// A value whose gradient is the policy gradient, for a move that is worth `alpha` times its
    /// advantage, less its game's entry in `game_costs`.
    pub fn surrogate(
        &self,
        log_odds: &Tensor<1>,
        frozen: &Tensor<1>,
        alpha: f32,
        game_costs: Option<Tensor<1>>,
    ) -> Tensor<1> {
        let column = |value: &dyn Fn(&Decision) -> f32| {
            let values = self.decisions.iter().map(value).collect();
            upload(values, [self.decisions.len()], &log_odds.device())
        };
        let log_probabilities = |outputs| {
            let choices = self.decisions.iter().map(|decision| decision.choice);
            self.policy.log_probabilities(outputs, &self.positions, choices)
        };
        let mut worth = column(&|decision| alpha * decision.advantage);
        if let Some(costs) = game_costs {
            worth = worth - costs.select(0, column(&|decision| decision.game as f32).int());
        }
        let when_drawn = column(&|decision| decision.probability.max(f32::MIN_POSITIVE).ln());
        let importance =
            (log_probabilities(frozen) - when_drawn).clamp_max(MAX_IMPORTANCE.ln()).exp();
        (log_probabilities(log_odds) * worth * importance).sum()
    }
}
