//! The loss of a batch of games: minus the mean of αR − βδ.

use burn::tensor::Tensor;

use super::GameBatch;
use crate::data::GameRecord;
use crate::objective::policy_gradient::PolicyGradientTerm;

/// One part of a game's error δ, over the games of one batch.
pub trait ErrorTerm: Send {
    /// Takes the next game of the batch.
    fn add_game(&mut self, record: &GameRecord, batch: &mut GameBatch);

    /// A row for each game, whose sum is the game's error; or `None` if no game gave the term anything.
    ///
    /// `frozen` equals `log_odds`, and stands wherever no gradient is to flow.
    fn errors(&self, log_odds: &Tensor<1>, frozen: &Tensor<1>) -> Option<Tensor<2>>;
}

/// The terms of one batch.
pub struct LossTerms {
    pub errors: Vec<Box<dyn ErrorTerm>>,
    pub policy_gradient: Option<PolicyGradientTerm>,
    /// The weight of the error δ.
    pub beta: f32,
    /// The fraction of a game's error that also counts against the moves that made the game.
    pub generation_weight: f32,
    pub games: usize,
}

impl Default for LossTerms {
    fn default() -> Self {
        Self {
            errors: Vec::new(),
            policy_gradient: None,
            beta: 1.0,
            generation_weight: 1.0,
            games: 0,
        }
    }
}

impl LossTerms {
    /// A loss that is the error `term` alone.
    pub fn of(term: impl ErrorTerm + 'static) -> Self {
        Self { errors: vec![Box::new(term)], ..Self::default() }
    }

    pub(super) fn add_game(&mut self, record: &GameRecord, batch: &mut GameBatch) {
        for term in &mut self.errors {
            term.add_game(record, batch);
        }
        if let Some(term) = &mut self.policy_gradient {
            term.add_game(self.games, record, batch);
        }
        self.games += 1;
    }

    /// Follows the last game.
    pub(super) fn finish(&mut self) {
        if let Some(term) = &mut self.policy_gradient {
            term.center_advantages(self.games);
        }
    }

    /// One value whose gradient is minus that of the mean of αR − βδ. `frozen` equals `log_odds`, and
    /// stands wherever no gradient is to flow: in targets, and in the weights of moves.
    pub fn loss(&self, log_odds: &Tensor<1>, frozen: &Tensor<1>) -> Tensor<1> {
        // This keeps every output in the graph, even in a batch that has no terms.
        let mut loss = log_odds.clone().narrow(0, 0, 1) * 0.0;
        if let Some(errors) = self.game_errors(log_odds, frozen) {
            loss = loss + errors.sum() * self.beta;
        }
        if let Some(term) = self.policy_gradient.as_ref().filter(|term| term.has_decisions()) {
            // The generation term: moves are also judged by the error of the games that they make.
            let errors = self.game_errors(frozen, frozen).filter(|_| self.generation_weight > 0.0);
            let excess_errors = errors.map(|errors| {
                let others =
                    (errors.clone().sum() - errors.clone()) / (self.games - 1).max(1) as f32;
                (errors - others) * (self.beta * self.generation_weight)
            });
            loss = loss + term.loss(log_odds, frozen, excess_errors);
        }
        loss / self.games as f32
    }

    /// Each game's δ, if any term has one.
    fn game_errors(&self, log_odds: &Tensor<1>, frozen: &Tensor<1>) -> Option<Tensor<1>> {
        let by_term = self.errors.iter().filter_map(|term| term.errors(log_odds, frozen));
        by_term.map(|errors| errors.sum_dim(1).squeeze_dim(1)).reduce(|sum, more| sum + more)
    }
}
