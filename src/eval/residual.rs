//! A base evaluator, with a residual that fades out as the game goes on.

use super::Evaluator;
use crate::model::Fade;
use crate::shogi::{Move32, Position, Score, legal_moves};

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

    /// A bonus is the change in the residual.
    fn move_bonuses(&mut self, position: &Position) -> Option<Vec<(Move32, i32)>> {
        let weight = self.fade.weight_at(position.game_ply().saturating_add(1));
        if weight == 0.0 {
            return Some(Vec::new());
        }
        let before = self.residual.evaluate_afresh(position);
        let moves = legal_moves(position);
        let mut position = position.clone_for_search();
        let bonus = |&mv: &Move32| {
            self.residual.push(&position, mv);
            position.apply_move32(mv);
            let after = -self.residual.evaluate(&position);
            position.undo_move32(mv).expect("the move was just made");
            self.residual.pop();
            (mv, (weight * (after.0 - before.0) as f32).round() as i32)
        };
        Some(moves.iter().map(bonus).collect())
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(Self { base: self.base.fork(), residual: self.residual.fork(), fade: self.fade })
    }
}
