//! A base evaluator, with a residual that fades out as the game goes on.

use super::Evaluator;
use crate::model::Fade;
use crate::shogi::{Move32, Position, Score, after_pass, legal_moves, setup, state_of};

pub struct WithResidual {
    pub base: Box<dyn Evaluator>,
    pub residual: Box<dyn Evaluator>,
    pub fade: Fade,
}

impl Evaluator for WithResidual {
    fn reset(&mut self, position: &Position) {
        self.base.reset(position);
    }

    fn push(&mut self, position: &Position, mv: Move32) {
        self.base.push(position, mv);
    }

    fn pop(&mut self) {
        self.base.pop();
    }

    fn evaluate(&mut self, position: &Position) -> Score {
        self.base.evaluate(position)
    }

    fn evaluate_near(&mut self, position: &Position, bound: Score) -> Score {
        self.base.evaluate_near(position, bound)
    }

    /// A bonus is the change in the residual. Captures, drops and evasions get none: the search adds it to
    /// the first move alone, so it would count half of an exchange.
    fn move_bonuses(&mut self, position: &Position) -> Option<Vec<(Move32, i32)>> {
        let weight = self.fade.weight_at(position.game_ply().saturating_add(1));
        if weight == 0.0 || position.is_in_check() {
            return Some(Vec::new());
        }
        let passed = setup::position_of(&after_pass(&state_of(position)));
        let unmoved = -self.residual.evaluate_afresh(&passed);
        self.residual.reset(position);
        let mut moves = legal_moves(position).to_vec();
        moves.retain(|mv| !mv.is_drop() && position.piece_on(mv.to_sq()).is_empty());
        let mut position = position.clone_for_search();
        let bonus = |&mv: &Move32| {
            self.residual.push(&position, mv);
            position.apply_move32(mv);
            let moved = -self.residual.evaluate(&position);
            position.undo_move32(mv).expect("the move was just made");
            self.residual.pop();
            (mv, (weight * (moved.0 - unmoved.0) as f32).round() as i32)
        };
        Some(moves.iter().map(bonus).collect())
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(Self { base: self.base.fork(), residual: self.residual.fork(), fade: self.fade })
    }
}
