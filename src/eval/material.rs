//! Standard piece values: the yardstick that needs no training.

use super::Evaluator;
use crate::shogi::exchange::{gain, piece_value};
use crate::shogi::{Color, HandPiece, Move32, Position, Score, setup, state_of};

#[derive(Default)]
pub struct Material {
    /// Black's lead in each position of the line.
    leads: Vec<Score>,
}

impl Material {
    fn lead(&self) -> Score {
        self.leads.last().copied().unwrap_or_default()
    }
}

impl Evaluator for Material {
    fn reset(&mut self, position: &Position) {
        let state = state_of(position);
        let placed = setup::pieces(&state)
            .map(|(_, piece)| (piece.color(), piece_value(piece.piece_type())));
        let held = Color::iter().flat_map(|owner| {
            let count = move |kind| position.hand(owner).count(kind) as i32;
            HandPiece::iter()
                .map(move |kind| (owner, count(kind) * piece_value(kind.to_piece_type())))
        });
        self.leads.clear();
        self.leads.push(Score(
            placed.chain(held).map(|(owner, value)| Score(value).flipped_for(owner).0).sum(),
        ));
    }

    fn push(&mut self, position: &Position, mv: Move32) {
        self.leads.push(self.lead() + Score(gain(position, mv)).flipped_for(position.turn()).0);
    }

    fn pop(&mut self) {
        self.leads.pop();
    }

    fn evaluate(&mut self, position: &Position) -> Score {
        Score::evaluation(self.lead().flipped_for(position.turn()).0)
    }

    fn fork(&self) -> Box<dyn Evaluator> {
        Box::new(Self::default())
    }
}
