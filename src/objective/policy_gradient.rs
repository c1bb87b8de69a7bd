//! The policy gradient of Igarashi, Morioka and Yamamoto: moves that the Boltzmann policy drew become
//! likelier as their return is higher. PGLeaf values a move by the leaf of its best line, and the
//! other form by the policy's expectation over all its leaves.

use burn::tensor::Tensor;
use burn::tensor::activation::sigmoid;
use garde::Validate;
use serde::{Deserialize, Serialize};

use super::games::{
    DEFAULT_POSITIONS_PER_GAME, GameBatch, GameObjective, LossTerms, Replay, game_needs,
};
use super::rewards::{Returns, Rewards};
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
    /// The weight of the return.
    #[garde(custom(within(0.0..=1e6)))]
    pub alpha: f64,
    /// The weight of the value term, which trains each played move's value toward its λ-return.
    #[garde(custom(within(0.0..=1e6)))]
    pub value_weight: f64,
    /// The λ of generalised advantage estimation (Schulman et al., 2016).
    #[garde(custom(within(0.0..=1.0)))]
    pub gae_lambda: f64,
    /// The γ by which each later reward counts less.
    #[garde(custom(within(0.0..=1.0)))]
    pub discount: f64,
    /// How many of the policy's moves in a game are learned from.
    #[garde(custom(within(1..=MAX_GAME_MOVES)))]
    pub positions_per_game: usize,
}

impl Default for PolicyGradient {
    fn default() -> Self {
        Self {
            alpha: 1.0,
            value_weight: 0.0,
            gae_lambda: 1.0,
            discount: 1.0,
            positions_per_game: DEFAULT_POSITIONS_PER_GAME,
        }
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
            step_rewards: true,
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
    /// The move's index among those of its position.
    pub choice: usize,
    /// The return that followed, less a baseline.
    pub advantage: f32,
    /// How likely the move was under the weights that drew it.
    pub probability: f32,
    /// The probability of winning that the rest of the game gives the move.
    pub win_rate: f32,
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
        let PolicyGradient { discount, gae_lambda, positions_per_game, .. } = self.settings;
        let estimate = Returns {
            discount: discount as f32,
            lambda: gae_lambda as f32,
            score_scale: *score_scale,
        };
        let returns = rewards.returns(record, estimate);
        let results = Rewards::default().returns(record, Returns { discount: 1.0, ..estimate });
        let mut replay = Replay::of(record);
        for ply in batch.draw_plies(record, positions_per_game) {
            let (values, choice) = batch.decision(replay.before(ply), record.plies[ply].mv);
            let baseline = rewards.expected_result(values.best, record.plies.len() - ply, estimate);
            self.positions.push(&values.branches, *score_scale, &mut |leaf| batch.row(leaf));
            self.decisions.push(Decision {
                game: index,
                choice,
                advantage: returns[ply] - baseline,
                probability: softmax(&values.values, policy.temperature)[choice],
                win_rate: (results[ply] + 1.0) / 2.0,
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

    /// A value whose gradient is that of the value term, less the policy gradient. There a move is worth
    /// α times its advantage, less its game's entry in `game_costs`.
    pub fn loss(
        &self,
        log_odds: &Tensor<1>,
        frozen: &Tensor<1>,
        game_costs: Option<Tensor<1>>,
    ) -> Tensor<1> {
        let PolicyGradient { alpha, value_weight, .. } = self.settings;
        let column = |value: &dyn Fn(&Decision) -> f32| {
            let values = self.decisions.iter().map(value).collect();
            upload(values, [self.decisions.len()], &log_odds.device())
        };
        let choices = || self.decisions.iter().map(|decision| decision.choice);
        let mut worth = column(&|decision| alpha as f32 * decision.advantage);
        if let Some(costs) = game_costs {
            worth = worth - costs.select(0, column(&|decision| decision.game as f32).int());
        }
        let when_drawn = column(&|decision| decision.probability.max(f32::MIN_POSITIVE).ln());
        let now = self.policy.log_probabilities(frozen, &self.positions, choices());
        let importance = (now - when_drawn).clamp_max(MAX_IMPORTANCE.ln()).exp();

        let values = self.policy.move_values(log_odds, &self.positions);
        let log_probabilities = self.policy.log_softmax(values.clone(), &self.positions);
        let surrogate = self.positions.select(log_probabilities, choices()) * worth * importance;
        let predicted = sigmoid(self.positions.select(values, choices()));
        let errors = (predicted - column(&|decision| decision.win_rate)).square() / 2.0;
        (errors * value_weight as f32 - surrogate).sum()
    }
}
